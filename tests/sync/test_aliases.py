"""Integer CFOs that the pilots cannot tell apart. NumPy applies the channel and the offsets."""

import warnings

import numpy as np
import pytest
import torch

import unfolded as uf

FULL = uf.Frame(uf.FBMC(), 24)
PATHS = {0: 1, 0.4: 0.7, 1.3: 0.4}  # delays in samples, and amplitudes
OFFSETS = [-4, -2.7, -2, -1.3, -0.7, 0, 0.4, 1.3, 1.7, 2.2, 3.3]
FLAT, WHOLE_TAPS = {0: 1}, {0: 1, 1: 0.5, 2: 0.3}


def decoded(frame, paths, offsets, receiver="informed", **keys):
    """The result for a frame at each offset, whether each is right, and the warnings."""
    rng, offsets = np.random.default_rng(0), np.array(offsets)
    bits = rng.integers(2, size=(len(offsets), frame.bits))
    sent = np.pad(frame.waveform.modulate(frame.map(torch.from_numpy(bits))).numpy(), ((0, 0), (0, 0), (300, 100)))
    time, gains = np.arange(sent.shape[-1]), np.exp(2j * np.pi * rng.random((len(bits), 2, len(paths))))
    response = gains * list(paths.values()) @ np.exp(-2j * np.pi * np.outer(list(paths), np.fft.fftfreq(len(time))))
    turns = np.exp(2j * np.pi * offsets[:, None, None] * time / frame.waveform.fft_size)
    air = np.hstack(np.fft.ifft(np.fft.fft(sent) * response) * turns)
    air += 0.04 * rng.normal(size=(*air.shape, 2)) @ [1, 1j]
    with warnings.catch_warnings(record=True, action="always") as said:
        result = uf.decode(air, frame, receiver, sync=True, **keys)
    right = (result.bits != bits[np.round((result.position - 300) / len(time)).astype(int)]).mean(1) < 0.05
    return result, right, " ".join(str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("frame", "receiver"),
    [
        (FULL, "informed"),
        (FULL, "unfolded_net"),
        (uf.Frame(uf.FBMC(64, prototype="hermite"), 24), "unfolded_adaptive"),
    ],
)
def test_the_bands_edge_shows_the_offset(frame, receiver):
    result, right, said = decoded(frame, PATHS, OFFSETS, receiver)
    assert right.tolist() == result.trusted.tolist() == (np.abs(OFFSETS) < 1).tolist() and "taken to be" not in said


def test_an_empty_subcarrier_gives_the_whole_range():
    result, right, said = decoded(uf.Frame(uf.FBMC(), 24, guards=(1, 0)), PATHS, OFFSETS)
    assert result.cfo == pytest.approx(OFFSETS, abs=0.02)
    assert right.all() and result.trusted.all() and not said


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize(
    ("frame", "link"),
    [
        (FULL, {"rx": 4, "radio": uf.Radio(filter_db=6)}),
        (FULL, {"rx": 4, "radio": uf.Radio(filter_db=3)}),
        (uf.Frame(uf.FBMC(64), 24, guards=(8, 8)), {"rx": 4, "neighbour": uf.Neighbour(power_db=-6)}),
    ],
)
def test_a_filter_or_a_neighbour_is_not_taken_for_an_offset(frame, link):
    sent = uf.Simulator(frame, "peda", **link)(16, 200, seed=3)
    air = np.hstack(np.pad(sent.samples.numpy(), ((0, 0), (0, 0), (300, 100))))
    result = uf.decode(air + 0.03 * np.random.default_rng(0).normal(size=(*air.shape, 2)) @ [1, 1j], frame, sync=True)
    assert result.trusted.all() and (result.bits != sent.bits.numpy()).mean(1).max() < 0.05


@pytest.mark.parametrize("paths", [FLAT, WHOLE_TAPS])
def test_with_no_edge_only_a_small_offset_is_trusted_and_the_assumption_is_said(paths):
    result, right, said = decoded(FULL, paths, [0, -0.4, 0.3, 0.7, 1.3, -1.3, 2.8])
    assert result.trusted.tolist() == [True] * 3 + [False] * 4 and right[:4].all()
    assert "multiple of 2" in said and "max_cfo=0.5" in said and "fit the pilots alike" in said


def test_max_cfo_says_which_offsets_to_expect():
    result, right, said = decoded(FULL, FLAT, [0, 0.7, -0.8], max_cfo=0.9)
    assert right.all() and result.trusted.all() and not said
    assert decoded(FULL, FLAT, [0.2, 0.7, 1.3], max_cfo=1.5)[0].trusted.tolist() == [True, False, False]
    assert not decoded(FULL, FLAT, [0, 0.2, 2], max_cfo=3)[0].trusted.any()


@pytest.mark.parametrize("layout", [{}, {"guards": (1, 0)}, {"guards": (4, 3)}, {"empty_dc": True}])
@pytest.mark.parametrize(("max_cfo", "offsets"), [(0.5, [-4, -2.9, -2, 1.3, 1.7, 3.8]), (None, [-6, 6.3, 8])])
def test_an_offset_beyond_the_range_is_not_trusted(layout, max_cfo, offsets):
    result, right, _ = decoded(uf.Frame(uf.FBMC(), 24, **layout), PATHS, [0.2, *offsets], max_cfo=max_cfo)
    assert result.trusted[0] and right[0] and not result.trusted[1:].any() and not right[1:].all()


def test_a_chirp_on_a_full_band_has_aliases_too():
    pilots = np.zeros((1, 64, 12), complex)
    pilots[0, :, 0] = np.exp(1j * np.pi * np.arange(64) ** 2 / 64)
    frame = uf.Frame(uf.OFDM(64, 16), pilots=pilots, pilot_mask=pilots[0] != 0)
    result, right, _ = decoded(frame, PATHS, [0.2, 1, -1.2, 2.3, -3])
    assert result.trusted[0] and right[result.trusted].all()


def test_a_sender_whose_response_jumps_at_dc_stays_trusted():
    """It counts its subcarriers from 0 to 31, and its timing is half a sample off."""
    bits = np.random.default_rng(1).integers(2, size=(1, FULL.bits))
    symbols = FULL.map(torch.from_numpy(bits)) * torch.exp(1j * torch.pi * torch.arange(32) / 32)[:, None]
    air = np.pad(FULL.waveform.modulate(symbols)[0].numpy(), ((0, 0), (300, 300)))
    result = uf.decode(air, FULL, sync=True, max_cfo=0.5)
    assert result.trusted.all() and (result.bits == bits).all()
