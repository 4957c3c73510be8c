"""Long recordings, and frames from a transmitter that is not ours."""

import numpy as np
import pytest
import scipy.io

from tests import foreign_transmitter as foreign
from tests.cli.decoding import SHORT_OFDM, decode, folder, report, short_frames  # noqa: F401

pytestmark = pytest.mark.usefixtures("folder")

FOREIGN = "waveform=ofdm waveform.subcarriers=64 waveform.prefix=16"


def noise(rng, *shape):
    return rng.normal(0, 0.04, (*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("constellation", "comb"), [("bpsk", False), ("16qam", True)])
def test_a_foreign_frame_in_a_cs16_file(constellation, comb):
    rng = np.random.default_rng(0)
    burst = foreign.transmit(rng, constellation, comb=comb)
    foreign.to_int16(foreign.capture(rng, burst.samples, snr_db=28, taps=(1, 0.3j, 0.1))).tofile("burst.cs16")
    np.savez("frame.npz", **burst.layout)
    estimate = decode(
        f"input=burst.cs16 {FOREIGN} constellation={constellation} frame.file=frame.npz "
        "receiver=informed track_cfo=true"
    )
    assert (estimate["bits"] == burst.bits).all()
    assert estimate["cfo"] == pytest.approx(0.1, abs=0.01)


def test_foreign_frames_after_a_real_sync_sequence():
    rng = np.random.default_rng(1)
    sequence = rng.choice([-1.0, 1.0], 127)
    bursts = [foreign.transmit(rng, "qpsk") for _ in range(3)]
    parts = [part for burst in bursts for part in (np.zeros(900), sequence, burst.samples)]
    foreign.to_int16(foreign.capture(rng, np.concatenate([*parts, np.zeros(300)]), cfo=-0.3, dc=0.2)).tofile("air.cs16")
    scipy.io.savemat("frame.mat", bursts[0].layout | {"sequence": sequence})
    np.save("bits.npy", np.concatenate([burst.bits for burst in bursts]))
    estimate = decode(f"input=air.cs16 {FOREIGN} frame.file=frame.mat sync=true sequence=frame.mat truth=bits.npy")
    np.testing.assert_allclose(estimate["position"], 1027 + 1907 * np.arange(3), atol=4)
    np.testing.assert_allclose(estimate["cfo"], -0.3, atol=0.01)
    assert list(report()["bit_errors"]) == [0, 0, 0]


def test_a_lost_frame_does_not_shift_the_truth(capsys):
    samples, bits = short_frames(4, snr_db=60, cfo=0.35)
    positions = np.array([300, 1500, 2900, 3700])
    air = noise(np.random.default_rng(2), 2, 5000)
    for index in (0, 2, 3):
        air[:, positions[index] :][:, : samples.shape[-1]] += samples[index]
    np.savez("air.npz", samples=air, bits=bits, position=positions)
    np.testing.assert_allclose(
        decode(f"input=air.npz {SHORT_OFDM} sync=true")["position"], positions[[0, 2, 3]], atol=2
    )
    assert report()["ber"].max() < 0.01
    assert "1 of the 4 frames" in capsys.readouterr().err

    np.save("bits.npy", bits)
    decode(f"input=air.npz {SHORT_OFDM} sync=true truth=bits.npy", "unplaced")
    assert "ber" not in report("unplaced")
    assert "cannot be paired" in capsys.readouterr().err


def test_each_row_of_a_batch_is_searched():
    samples, bits = short_frames(3, snr_db=60)
    air = noise(np.random.default_rng(3), 3, 2, 2000)
    for row, start in ((0, 700), (2, 40)):
        air[row, :, start:][:, : samples.shape[-1]] += samples[row]
    np.savez("air.npz", samples=air, bits=bits)
    assert list(decode(f"input=air.npz {SHORT_OFDM} sync=true")["row"]) == [0, 2]
    assert report()["ber"].max() < 0.01


def test_noise_alone_gives_empty_results_and_a_warning(capsys):
    noise(np.random.default_rng(4), 50_000).astype(np.complex64).tofile("noise.cf32")
    estimate = decode("input=noise.cf32 sync=true")
    assert estimate["bits"].shape == (0, 3296)
    assert "no frame was found" in capsys.readouterr().err
