"""What the results of all frames show together."""

import numpy as np

from unfolded.decoding.echoes import echo_past_prefix
from unfolded.decoding.truth import Truth, count_errors
from unfolded.evaluation.plots.report import Table
from unfolded.io.spool import Spool
from unfolded.link import Frame
from unfolded.waveforms import GFDM, OFDM

INSPECTED_FRAMES = 256


def tabulate(
    frame: Frame, results: Spool, truth: Truth | None, rows: int, aligned: bool, tracked: bool, reach: float
) -> Table:
    """The report's columns, for a recording with `rows` rows."""
    table = {"frame": np.arange(results.rows)}
    names = ["row"] * (rows > 1 and not aligned) + ["position", "cfo", "snr_db", "evm"]
    table |= {name: results.read(name) for name in names}
    if not tracked:
        table["cfo"] = np.full(results.rows, np.nan)
    errors = None if truth is None or not results.rows else count_errors(truth, results, rows, reach)
    if errors is not None:
        table |= {"bit_errors": errors, "ber": errors / frame.bits}
    return table | {name: results.read(name) for name in results.names if name == "trusted"}


def short_prefix(frame: Frame, results: Spool) -> list[str]:
    """The warning, if the frames hold an echo that the prefix does not cover."""
    # Without pilots each subcarrier has a phase of its own, which looks like echoes.
    if not isinstance(frame.waveform, OFDM | GFDM) or not frame.pilots.any():
        return []
    channel, snr_db = (results.read(name, 0, INSPECTED_FRAMES) for name in ("channel", "snr_db"))
    trusted = results.read("trusted", 0, INSPECTED_FRAMES) if "trusted" in results.names else np.zeros(0, bool)
    rows = trusted if trusted.any() else slice(None)  # wrong rotations look like echoes too
    echo = echo_past_prefix(frame, channel[rows], snr_db[rows])
    if echo is None:
        return []
    delay, share = echo
    if delay < 0:
        cause = f"the signal seems to come {-delay} sample(s) before the frame's start, or after its prefix"
        fix = "cut the recording earlier, or set sync=true"
    else:
        cause = f"the channel seems longer than the prefix of {frame.waveform.prefix} samples"
        fix = "if the frames are cut in the right place, receiver=unfolded_adaptive cancels the interference"
    return [f"{cause} (a path of {share:.0f} dB at delay {delay}): {fix}"]
