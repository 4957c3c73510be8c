"""Receivers on precoded frames: Alamouti, DFT spreading and given matrices."""

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard

import unfolded as uf
from tests.devices import Strict
from tests.receivers.common import build
from unfolded.cli.main import main
from unfolded.io.results import read_results
from unfolded.receivers.presets import BOUNDS, PRECODED, PRESETS
from unfolded.training import Settings, train

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
WAVEFORMS = {"ofdm": uf.OFDM(), "fbmc": uf.FBMC()}


def decoded(name, frame, sent, **options):
    receiver = build(name, frame, **options)
    with torch.inference_mode():
        return receiver(sent if name in BOUNDS else sent.samples)


def ber(name, frame, sent, **options):
    return float((decoded(name, frame, sent, **options).bits != sent.bits).float().mean())


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_alamouti_reaches_the_theory_of_each_frames_channel(waveform):
    frame = uf.Frame(WAVEFORMS[waveform], precoder="alamouti")
    sent = uf.Simulator(frame, "rayleigh", 1)(48, 10, 3)
    theory = float(torch.special.ndtr(-(10 * sent.channel[..., 0].abs().square().sum((1, 2))).sqrt()).mean())
    assert ber("matched_filter", frame, sent) == pytest.approx(theory, rel=0.06)
    assert 0.95 * theory < ber("unfolded_adaptive", frame, sent) < 1.25 * theory


def test_perfect_is_the_linear_mmse_equaliser_and_the_network_beats_it():
    frame = uf.Frame(uf.OFDM(64, 16), 14, "16qam", precoder="dft")
    sent = uf.Simulator(frame, "eva", 1)(32, 20, 3)
    grid = frame.waveform.demodulate(sent.samples, 14)[:, 0, :, 1:].numpy()
    channel = sent.channel[:, 0, 0, :, None].numpy()
    weights = channel.conj() / (abs(channel) ** 2 + 0.01)
    linear = (
        np.fft.ifft(np.fft.fftshift(weights * grid, 1), axis=1, norm="ortho") / (weights * channel).mean(1)[:, None]
    )
    assert np.allclose(decoded("perfect", frame, sent).equalized[:, 0, :, 1:], linear, atol=2e-3)
    assert ber("unfolded_net", frame, sent) < 0.8 * ber("perfect", frame, sent)


@pytest.mark.parametrize("name", PRECODED)
@pytest.mark.parametrize(
    ("waveform", "options", "rx"),
    [
        ("ofdm", {"precoder": "alamouti"}, 1),
        ("fbmc", {"precoder": "alamouti"}, 2),
        ("ofdm", {"precoder": "dft", "tx": 2}, 3),
        ("ofdm", {"precoder": [[1, 0], [1j, 1], [0, -1]], "tx": 3}, 3),
        ("fbmc", {"precoder": hadamard(16)[:, :12]}, 2),
    ],
)
def test_each_receiver_decodes_each_kind(name, waveform, options, rx):
    frame = uf.Frame(WAVEFORMS[waveform], 24, **options)
    sent = uf.Simulator(frame, "peda", rx)(4, 30, 1)
    estimate = decoded(name, frame, sent)
    assert (estimate.bits != sent.bits).float().mean() < 2e-3 and estimate.trusted.all()
    assert (estimate.symbols - sent.symbols).abs().square().mean() < 0.02


@pytest.mark.parametrize("name", sorted(PRESETS.keys() - {*PRECODED}))
def test_the_other_receivers_name_one_that_works(name):
    with pytest.raises(uf.UnfoldedError, match=r"no precoder.*unfolded_net"):
        uf.make_receiver(name, uf.Frame(uf.OFDM(), precoder="dft"))


@pytest.mark.parametrize(("waveform", "precoder"), [("ofdm", "dft"), ("ofdm", "alamouti"), ("fbmc", "alamouti")])
def test_a_recording_with_an_offset_is_found_and_decoded(waveform, precoder):
    frame = uf.Frame(WAVEFORMS[waveform], 30, precoder=precoder)
    sent = uf.Simulator(frame, "peda", 2, cfo=0.23)(1, 25, 2)
    result = uf.decode(np.pad(sent.samples[0].numpy(), ((0, 0), (400, 300))), frame, "unfolded_adaptive", sync=True)
    assert (result.bits == sent.bits.numpy()).all() and result.trusted.all()
    assert result.cfo == pytest.approx(0.23, abs=2e-3)


def test_the_network_reads_nothing_back_to_the_host():
    frame = uf.Frame(uf.OFDM(), 14, precoder="alamouti")
    samples = torch.zeros(2, 1, frame.length, dtype=torch.complex64, device="meta")
    receiver = uf.pretrained("unfolded_net", frame)
    with Strict():
        assert receiver(samples).llr.shape == (2, frame.bits)


@pytest.mark.usefixtures("unsaved_figures")
def test_a_matrix_is_trained_and_stored_with_the_receiver(tmp_path):
    def frame_with(matrix):
        return uf.Frame(uf.OFDM(), 8, tx=2, precoder=torch.nn.Parameter(torch.tensor(matrix, dtype=torch.complex64)))

    frame = frame_with([[1], [0.2]])
    first, receiver = frame.precoder.describe().copy(), uf.make_receiver("unfolded_net", frame, iterations=2)
    train(receiver, uf.Simulator(frame, rx=1), Settings(3, batch=2, validation_frames=2), out=tmp_path)
    learned = frame.precoder.describe()
    assert abs(learned - first).max() > 1e-4 and (abs(learned) ** 2).sum() == pytest.approx(2)
    uf.save_weights(receiver, tmp_path / "own.safetensors")
    other = frame_with([[1], [1]])
    uf.pretrained("unfolded_net", other, tmp_path / "own.safetensors")
    assert np.allclose(other.precoder.describe(), learned, atol=1e-6)


@pytest.mark.parametrize("kind", ["npz", "mat"])
@pytest.mark.usefixtures("unsaved_figures")
def test_the_command_simulates_and_decodes(tmp_path, kind):
    main(["simulate", "precoder=alamouti", "rx=1", "snr_db=30", "frames=2", f"format={kind}", f"out={tmp_path}/a"])
    main(["decode", f"input={tmp_path}/a/frames.{kind}", "receiver=unfolded_net", f"out={tmp_path}/b"])
    sent = uf.Simulator(uf.Frame(uf.FBMC(), precoder="alamouti"), rx=1)(2, 30)
    assert (np.load(tmp_path / "b" / "estimate.npz")["bits"] == sent.bits.numpy()).all()


def test_the_command_takes_a_file_and_reports_papr(tmp_path, capsys):
    np.save(tmp_path / "walsh.npy", hadamard(32))
    keys = f"waveform=ofdm frame.precoder={tmp_path}/walsh.npy papr=true frames=8 snr_db=[30] out={tmp_path}/run"
    main(["evaluate", *keys.split()])
    assert "PAPR of OFDM, precoded" in capsys.readouterr().out and (tmp_path / "run" / "papr.png").exists()
    rows = read_results(tmp_path / "run" / "results.csv")
    assert all(row["ber"] < 0.01 and row["frame.precoder"].startswith("#") for row in rows)


@pytest.mark.parametrize("precoder", ["alamouti", "dft"])
def test_a_decoder_in_the_loop_loses_no_more_blocks(precoder):
    pytest.importorskip("sionna")
    frame = uf.Frame(uf.OFDM(), 14, "16qam", pilots="scattered", precoder=precoder)
    code = uf.LDPC(frame)
    sent = uf.Simulator(frame, "veha", 1, speed_kmh=60, code=code)(24, 13, 1)
    plain, looped = (decoded("unfolded_adaptive", frame, sent, **more) for more in ({}, {"decoder": code, "turbo": 2}))
    lost = [int((code.decode(one.llr) != sent.message).any(1).sum()) for one in (plain, looped)]
    assert lost[1] <= lost[0] <= 12


@pytest.mark.filterwarnings("ignore:scattered pilots")
def test_alamouti_on_a_narrow_fbmc_band_decodes_from_one_burst_of_scattered_pilots():
    frame = uf.Frame(uf.FBMC(16), 24, precoder="alamouti", pilots="scattered")
    assert ber("unfolded_net", frame, uf.Simulator(frame, "peda")(16, 30, seed=1)) < 1e-3
