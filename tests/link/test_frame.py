import numpy as np
import pytest
import torch

import unfolded as uf
from tests.waveforms.examples import WAVEFORMS


def test_the_default_frames_are_the_papers():
    ofdm, fbmc = uf.Frame(uf.OFDM()), uf.Frame(uf.FBMC())
    assert (ofdm.symbols, ofdm.bits, ofdm.length) == (53, 2 * 32 * 52, 53 * 40)
    assert (fbmc.symbols, fbmc.bits, fbmc.length) == (106, 32 * 103, 129 + 105 * 16)
    np.testing.assert_allclose(np.abs(ofdm.pilots[0, :, 0]), 1)
    np.testing.assert_allclose(fbmc.pilots[0, :, :3], np.outer(np.tile([1, 1, -1, -1], 8), [0, 1, 0]))


@pytest.mark.parametrize("name", WAVEFORMS)
@pytest.mark.parametrize("tx", [2, 3, 4])
def test_preambles_are_orthogonal_between_antennas(name, tx):
    pilots = uf.Frame(WAVEFORMS[name](8), tx=tx).pilots
    gram = np.einsum("amn,bmn->mab", pilots, pilots.conj())
    np.testing.assert_allclose(gram / gram[:, :1, :1], np.broadcast_to(np.eye(tx), gram.shape), atol=1e-12)


def test_bits_fill_subcarriers_then_symbols_then_antennas():
    frame = uf.Frame(uf.OFDM(4, 0), 4, "bpsk", tx=2, empty_dc=True)
    places = [(antenna, m, n) for antenna in range(2) for n in (2, 3) for m in (1, 2, 3)]
    flipped = frame.map(torch.eye(frame.bits)) != frame.map(torch.zeros(1, frame.bits))
    assert [tuple(place) for place in flipped.nonzero()[:, 1:].tolist()] == places


def test_guards_lie_at_the_edges_of_the_band():
    full = uf.Frame(uf.OFDM(8, 2), guards=(2, 1), empty_dc=True)
    assert np.flatnonzero(full.active).tolist() == [1, 2, 6, 7]
    oversampled = uf.Frame(uf.OFDM(8, 2, fft_size=16), guards=(2, 1))
    assert np.flatnonzero(oversampled.active).tolist() == [2, 3, 4, 5, 6]
    assert not full.map(torch.ones(1, full.bits))[:, :, ~full.active].any()


def test_comb_pilots_stay_and_scattered_pilots_move():
    comb = uf.Frame(uf.OFDM(8, 2), 9, pilots="comb").pilot_mask
    assert comb[[0, 4]].all()
    assert comb.sum() == 18
    scattered = uf.Frame(uf.OFDM(8, 2), 9, pilots="scattered").pilot_mask
    assert np.argwhere(scattered.T).tolist() == [[0, 0], [0, 4], [4, 2], [4, 6], [8, 0], [8, 4]]


def test_own_pilots_are_sent_as_given():
    mask = np.eye(4, 6, dtype=bool)
    frame = uf.Frame(uf.OFDM(4, 1), pilots=np.where(mask, 2 - 1j, np.nan), pilot_mask=mask)
    assert (frame.tx, frame.symbols, frame.bits) == (1, 6, 40)
    assert (uf.Simulator(frame)(2, 10).symbols[:, :, mask] == 2 - 1j).all()


MASK = np.eye(32, 6, dtype=bool)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"symbols": 3}, "take 3 symbols"),
        ({"symbols": 5, "tx": 2}, "take 5 symbols"),
        ({"symbols": 10**9}, "at most"),
        ({"tx": 0}, "tx"),
        ({"guards": (16, 16)}, "fewer guards"),
        ({"guards": 3}, "two counts"),
        ({"active": np.ones(31)}, "active"),
        ({"pilots": "midamble"}, "preamble, comb, scattered, none"),
        ({"pilots": "comb", "pilot_spacing": 1}, "pilot_spacing"),
        ({"pilot_mask": MASK}, "both or neither"),
        ({"pilots": np.ones((32, 6))}, "needs its pilot_mask"),
        ({"pilots": np.ones((16, 6)), "pilot_mask": MASK}, "waveform.subcarriers"),
        ({"pilots": np.ones((32, 6)), "pilot_mask": MASK, "tx": 2}, "the pilots have 1"),
        ({"pilots": np.full((32, 6), 1j), "pilot_mask": MASK}, "must be real"),
        ({"pilots": np.full((32, 6), np.nan), "pilot_mask": MASK}, "NaN"),
        ({"pilots": np.ones((32, 6)), "pilot_mask": np.ones((32, 6))}, "no payload"),
    ],
)
def test_a_frame_that_does_not_fit_is_refused(options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.Frame(uf.FBMC(), **options)


@pytest.mark.parametrize("shape", [(8, 1), (8,), (1, 8, 1)])
def test_a_frame_of_one_symbol_takes_its_masks(shape):
    pilots, unknown = (np.arange(8) % 2 == 0).reshape(shape), (np.arange(8) == 1).reshape(shape)
    frame = uf.Frame(uf.OFDM(8, 2), pilots=np.ones((8, 1)), pilot_mask=pilots, unknown_mask=unknown)
    assert frame.payload_mask.shape == (8, 1) and np.flatnonzero(frame.payload_mask).tolist() == [3, 5, 7]
