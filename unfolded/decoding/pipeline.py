"""`decode`: open, convert, cut, decode, judge and report."""

import copy
import math
import os
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from unfolded.decoding.causes import best_candidate, describe_failures, failed_checks, short_prefix
from unfolded.decoding.cutting import Cut, Cutter, levelled
from unfolded.decoding.results import Decoded, Preview, tabulate
from unfolded.decoding.truth import read_truth
from unfolded.errors import UnfoldedError, UnfoldedWarning, check_count, check_number, check_switch, spelt
from unfolded.io.recordings import Recording, open_recording
from unfolded.io.recordings.companions import find_companions, is_raw, read_companions, read_sequence
from unfolded.io.recordings.conversion import Conversion
from unfolded.io.recordings.opening import PathLike
from unfolded.io.spool import Spool
from unfolded.io.weights import pretrained
from unfolded.layers import ChannelPrior, Remodulation
from unfolded.link import LDPC, Frame
from unfolded.link.channels import LEAD
from unfolded.link.coding import check_code
from unfolded.link.frame import check_frame
from unfolded.quality import measures
from unfolded.quality.diagnose import diagnose
from unfolded.receivers import Bound, Estimate, Receiver, make_receiver
from unfolded.receivers.custom import OwnEstimate, OwnReceiver, as_receiver
from unfolded.receivers.presets import BOUNDS, LEARNED
from unfolded.receivers.tracking import track_image, track_offset
from unfolded.tensors import DEVICE_CHUNK

CPU_BATCH = 2**20  # complex values that are read and decoded at once
AMBIGUOUS = (
    "two timings or integer CFOs fit the pilots alike: "
    "give a sequence, describe more pilots, or set offset_hz and max_cfo so that only the true CFO is in range"
)

Input = PathLike | Sequence[PathLike] | np.ndarray | Tensor


def decode(
    source: Input | Recording,
    frame: Frame,
    receiver: str | nn.Module = "informed",
    *,
    code: LDPC | None = None,
    sync: bool = False,
    sequence: Any = None,
    max_cfo: float | None = None,
    period: float | None = None,
    start: float | None = None,
    track_cfo: bool = False,
    track_iq: bool = False,
    swap_iq: bool = False,
    resample: bool = False,
    input_rate: float | None = None,
    offset_hz: float = 0.0,
    centre_hz: float | None = None,
    truth: Any = None,
    device: str | torch.device = "cpu",
    precision: torch.dtype = torch.float32,
    batch_values: int | None = None,
    scratch: PathLike | None = None,
    progress: bool = False,
    title: str | None = None,
    **reading: Any,
) -> Decoded:
    """Decode the frames of a recording. It is streamed and the results wait on disk, so memory stays flat.

    Args:
        source: a file, one file for each antenna, an array such as [batch, rx, time], or an open `Recording`.
        receiver: a name, which for a learned receiver loads its shipped weights; or a receiver, which is not changed.
        code: adds `message` to the results. A frame is then trusted if it decodes to codewords.
        sync, sequence, max_cfo: search as `find_frames` does, and set `track_cfo`. `sequence` may be a file.
        period, start: a frame begins every `period` samples of the recording, from `start` on. With `sync`, the start
            is searched for, and the period need only be near.
        track_cfo, track_iq: estimate and remove the frequency offset, and I/Q imbalance.
        swap_iq: exchange I and Q.
        resample, input_rate: convert to the waveform's rate, from the one that the file states or from this one in Hz.
        offset_hz, centre_hz: how far the signal is above the recording's centre; or its frequency, for SigMF.
        truth: the bits that were sent, or a file with them, for the table's BER. By default those beside the input.
        batch_values: about how many samples are decoded at once.
        scratch: the folder where the results wait; by default the system's for temporary files.
        title: of the picture.
        reading: `rx`, `datatype`, `variable`, `time_axis` and `iq_axis`, for `open_recording`.

    >>> import unfolded as uf
    >>> frame = uf.Frame(uf.OFDM())
    >>> air = np.pad(uf.Simulator(frame, cfo=1.3)(frames=1, snr_db=20).samples[0].numpy(), ((0, 0), (500, 300)))
    >>> result = decode(air, frame, sync=True)
    >>> result.position, result.cfo.round(2), result.trusted
    (array([500]), array([1.3]), array([ True]))
    """
    check_frame("decode", frame)
    if code is not None:
        check_code(code, frame)
    check_switch("track_cfo", track_cfo)
    check_switch("track_iq", track_iq)
    for key in reading.keys() - {"rx", "datatype", "variable", "time_axis", "iq_axis"}:
        raise UnfoldedError(f"decode has no argument {key!r}: help(unfolded.decode) lists them")
    device = torch.device(device)
    if batch_values is None:
        batch_values = CPU_BATCH if device.type == "cpu" else DEVICE_CHUNK
    check_count("batch_values", batch_values)
    module = _prepared(receiver, frame, bool(track_cfo or sync), track_iq).to(device, precision).eval()

    with ExitStack() as files, ExitStack() as unfinished:
        if not isinstance(source, Recording):
            source = files.enter_context(
                open_source(source, frame, resample=resample, input_rate=input_rate, **reading)
            )
        frame.check_antennas(source.rx)
        rate = frame.waveform.sample_rate
        if resample and input_rate is None and source.sample_rate is None:
            raise UnfoldedError("the input does not state its sample rate: give input_rate in place of resample")
        own_rate = input_rate or (source.sample_rate if resample else None) or rate
        streams = Conversion(own_rate, rate, swap_iq, offset_hz, centre_hz).streams(source)
        if sync and isinstance(sequence, str | os.PathLike):
            sequence = read_sequence(Path(sequence).expanduser(), source.hints.datatype if source.hints else None)
        # A model with taps needs samples before the first path. A one-tap receiver with no prefix gets ISI from them.
        fits_taps = any(isinstance(part, ChannelPrior | Remodulation) for part in module.modules())
        cutter = Cutter(sync, sequence, max_cfo, period, start, LEAD if fits_taps or frame.waveform.prefix else 0)
        cutter.check(frame, streams)
        aligned = source.batch * sum(stream.length >= frame.length for stream in streams) if cutter.aligned else None
        sent = read_truth(truth, companions_of(source), frame, source.batch, aligned)

        folder = Path(tempfile.gettempdir() if scratch is None else scratch).expanduser()
        results = unfinished.enter_context(Spool(folder, _empty_results(frame, source, precision, code)))
        total = source.batch * sum(stream.length for stream in streams)
        with tqdm(total=total, unit="sample", unit_scale=True, leave=False, disable=not progress, delay=1) as bar:
            cuts = cutter.cuts(frame, streams, batch_values, bar.update)
            preview, failures, ambiguous = _decode_all(module, code, cuts, results, device, precision)

        tracked = sync or (preview is not None and preview.estimate.cfo is not None)
        reach = frame.length / float(streams[0].conversion.ratio) / 2
        table, cause = tabulate(frame, results, sent, source.batch, cutter.aligned, tracked, reach), None
        if failures:
            cause = describe_failures(frame, failures)
        elif preview is None and sync:
            cause = best_candidate(frame, streams, cutter)
        if ambiguous:
            cause = "; ".join(filter(None, [AMBIGUOUS, cause]))
        if code is not None and not table["trusted"].all():
            # One frame that decodes shows that the rate is right.
            advice = "" if table["trusted"].any() else ": check code.rate"
            cause = "; ".join(filter(None, [f"the decoder found no codeword{advice}", cause]))
        _warn(frame, source, results, preview, cause, total)
        unfinished.pop_all()
    name = source.paths[0].name if source.paths else "samples"
    link = f"{frame.waveform.describe()['name'].upper()}, {frame.constellation.name.upper()}"
    named = f", {receiver}" if isinstance(receiver, str) else ""
    return Decoded(frame, streams, results, table, cause, preview, title or f"{name}: {link}{named}")


def open_source(
    source: Input, frame: Frame, *, resample: bool = False, input_rate: float | None = None, **keys: Any
) -> Recording:
    """`open_recording` with its `keys`, for this frame. A rate other than the frame's is refused unless asked for."""
    check_switch("resample", resample)
    rate, least = frame.waveform.sample_rate, frame.length
    if input_rate is not None:
        check_number("input_rate", input_rate, 1e-3)
        least = math.floor(least * input_rate / rate)
    elif resample:
        least //= 2  # the rate is not known yet, and the length tells which axis is time
    paths = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(paths, Sequence) and len(paths) == 1 and isinstance(paths[0], str | os.PathLike) and paths[0]:
        path, datatype = Path(paths[0]).expanduser(), keys.get("datatype")
        companions = find_companions(path, datatype)
        if keys.get("rx") is None and companions is not None and is_raw(path, datatype):
            stated = read_companions(companions, ["rx"]).get("rx")
            keys["rx"] = stated.item() if stated is not None and stated.size == 1 else None
    opened = source.numpy(force=True) if isinstance(source, Tensor) else source
    expected = None if resample or input_rate is not None else rate
    return open_recording(opened, sample_rate=expected, min_samples=max(least, 1), **keys)


def companions_of(recording: Recording) -> Path | None:
    """The file that may hold the recording's pilots and bits."""
    if not recording.paths or recording.hints is None:
        return None
    return find_companions(recording.paths[0], recording.hints.datatype)


def _prepared(receiver: str | nn.Module, frame: Frame, track_cfo: bool, track_iq: bool) -> nn.Module:
    receiver = spelt(receiver, (*BOUNDS, *LEARNED))
    if isinstance(receiver, Bound) or (isinstance(receiver, str) and receiver in BOUNDS):
        name = receiver if isinstance(receiver, str) else type(receiver).__name__.lower()
        raise UnfoldedError(f"{name} needs the true channel, so only evaluate runs it: use receiver=informed")
    if not isinstance(receiver, nn.Module):
        build = pretrained if receiver in LEARNED else make_receiver
        return build(receiver, frame, track_cfo=track_cfo, track_iq=track_iq)
    receiver = as_receiver(copy.deepcopy(receiver), frame)
    if isinstance(receiver, OwnReceiver):
        receiver.examines = True
    if isinstance(receiver, Receiver):
        own = receiver.frame
        if (own.length, own.bits) != (frame.length, frame.bits) or not np.array_equal(own.pilots, frame.pilots):
            raise UnfoldedError("the receiver was built for another frame: pass receiver.frame as the frame")
        if track_cfo:
            track_offset(receiver)
        if track_iq:
            track_image(receiver)
    return receiver


def _empty_results(
    frame: Frame, recording: Recording, precision: torch.dtype, code: LDPC | None
) -> dict[str, np.ndarray]:
    real = torch.empty(0, dtype=precision).numpy().dtype
    symbol = real if frame.waveform.real else np.result_type(real, np.complex64)
    return {
        "symbols": np.empty((0, frame.tx, frame.subcarriers, frame.symbols), symbol),
        # In the units of the recording, which single precision may not reach
        "channel": np.empty((0, recording.rx, frame.tx, frame.subcarriers), np.result_type(real, recording.dtype)),
        "bits": np.empty((0, frame.bits), np.uint8),
        "llr": np.empty((0, frame.bits), real),
        **{name: np.empty(0, np.int64) for name in ("row", "position")},
        **{name: np.empty(0, np.float64) for name in ("cfo", "snr_db", "evm")},
        "trusted": np.empty(0, bool),
        **({} if code is None else {"message": np.empty((0, code.message_bits), np.uint8)}),
    }


@torch.no_grad()
def _decode_all(
    receiver: nn.Module,
    code: LDPC | None,
    cuts: Iterable[Cut],
    results: Spool,
    device: torch.device,
    precision: torch.dtype,
) -> tuple[Preview | None, Counter[str], int]:
    """Append to `results`. Returns the first batch, the frames that failed each check, and the ambiguous frames."""
    preview, failures, ambiguous = None, Counter[str](), 0
    if isinstance(receiver, Receiver):
        receiver._first_call.due = False  # or the first batch would be diagnosed twice
    for cut in cuts:
        scaled, levels = levelled(cut.samples)
        samples = torch.from_numpy(scaled).to(device, precision.to_complex())
        estimate: Estimate = receiver(samples)
        if not isinstance(estimate, OwnEstimate):
            diagnose(estimate, samples)
        tensors: dict[str, Tensor] = {
            name: getattr(estimate, name) for name in ("symbols", "channel", "bits", "llr", "trusted")
        }
        tensors |= {"snr_db": measures.snr_db(estimate), "evm": measures.evm(estimate)}
        if code is not None:  # a code corrects frames far off the constellation, so its parity checks decide
            tensors["message"] = code.decode(estimate.llr)
            tensors["trusted"] = code.confirms(estimate.llr, tensors["message"])
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
        ambiguous += int((arrays["trusted"] & cut.ambiguous).sum()) * (code is None)
        arrays["trusted"] = arrays["trusted"] & ~np.logical_and(cut.ambiguous, code is None)
        arrays["channel"] = arrays["channel"] * levels[:, None, None, None]
        cfo = cut.cfo if estimate.cfo is None else cut.cfo + estimate.cfo.numpy(force=True)
        results.append(arrays | {"row": cut.row, "position": cut.position, "cfo": cfo})
        preview = preview or Preview(samples, levels, estimate, receiver)
        if (failed := ~(arrays["trusted"] | estimate.verdict.trusted)).any():
            failures.update(failed_checks(estimate.verdict)[failed].tolist())
    return preview, failures, ambiguous


def _one_tap(estimate: Estimate) -> bool:
    return estimate.exceeds_span is None and estimate.moving_channel is None and not isinstance(estimate, OwnEstimate)


def _warn(
    frame: Frame, recording: Recording, results: Spool, preview: Preview | None, cause: str | None, total: int
) -> None:
    trusted, lines = results.read("trusted"), []
    if breaks := len(recording.captures) - 1:
        lines.append(f"the recording lost samples or was retuned at {breaks} place(s): a frame across one is left out")
    if preview is None:
        advice = cause or "check waveform, the frame's keys, rx and datatype"
        lines.append(f"no frame was found in {total} samples: {advice}")
    else:
        if not trusted.all():
            lines.append(f"{(~trusted).sum()} of {len(trusted)} frame(s) are not trusted: {cause}")
        if _one_tap(preview.estimate):  # the other models need no prefix
            lines += short_prefix(frame, results)
    for line in lines:
        warnings.warn(line, UnfoldedWarning, stacklevel=3)
