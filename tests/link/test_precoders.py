import numpy as np
import pytest
import torch
from scipy.linalg import dft, hadamard

import unfolded as uf
from unfolded.evaluation.papr import exceeded_db, papr_db

BEAMS = np.random.default_rng(0).normal(size=(4, 2, 2)) @ [1, 1j]
FRAMES = {
    "alamouti": lambda: uf.Frame(uf.OFDM(), 9, "16qam", pilots="scattered", guards=(4, 4), precoder="alamouti"),
    "oqam": lambda: uf.Frame(uf.FBMC(), 41, "16qam", pilots="scattered", precoder="alamouti"),
    "dft": lambda: uf.Frame(uf.OFDM(), 9, tx=2, pilots="scattered", guards=(3, 2), precoder="dft"),
    "beams": lambda: uf.Frame(uf.OFDM(), 12, tx=4, precoder=BEAMS),
    "tall": lambda: uf.Frame(uf.FBMC(), 20, precoder=hadamard(8)[:, :6]),
}


def bits_of(frame, count=3):
    return torch.randint(2, (count, frame.bits), generator=torch.Generator().manual_seed(0))


def ascending(frame, grid, symbol):
    rows = np.fft.fftshift(np.arange(frame.subcarriers))
    return grid[..., rows[frame.payload_mask[rows, symbol]], symbol].numpy()


@pytest.mark.parametrize("name", FRAMES)
def test_the_adjoint_is_one_and_the_grid_has_unit_energy(name):
    frame = FRAMES[name]()
    kind, shape = torch.float64 if frame.waveform.real else torch.complex128, frame.payload_mask.shape
    symbols, grid = torch.randn(2, frame.streams, *shape, dtype=kind), torch.randn(2, frame.tx, *shape, dtype=kind)
    there, back = (frame.precoder(symbols) * grid.conj()).sum(), (symbols * frame.precoder.adjoint(grid).conj()).sum()
    assert float(there.real) == pytest.approx(float(back.real))
    sent = frame.map(bits_of(frame, 200))[:, :, frame.payload_mask]
    assert float(sent.abs().square().mean()) == pytest.approx(frame.constellation.energy, rel=0.02)


def test_alamouti_on_ofdm_is_that_of_lte():
    frame = FRAMES["alamouti"]()
    bits = bits_of(frame)
    grid = frame.map(bits)
    assert torch.equal(frame.constellation.unmap(frame.payload(grid[:, :1])), bits.to(torch.uint8))
    for symbol in np.flatnonzero(frame.payload_mask.any(0)):
        first, second = ascending(frame, grid, symbol).transpose(1, 0, 2)
        assert np.allclose(second[:, ::2], -first[:, 1::2].conj()) and np.allclose(
            second[:, 1::2], first[:, ::2].conj()
        )


def test_the_dft_is_that_of_5g_and_a_matrix_gives_the_same():
    frame = uf.Frame(uf.OFDM(), 4, "16qam", guards=(5, 3), precoder="dft")
    bits = bits_of(frame)
    spread = np.fft.fft(frame.constellation.map(bits, torch.float32).numpy().reshape(3, -1, 24), norm="ortho")
    grid = frame.map(bits)
    assert np.allclose(np.stack([ascending(frame, grid[:, 0], symbol) for symbol in (1, 2, 3)], 1), spread, atol=1e-5)
    own = uf.Frame(uf.OFDM(), 4, "16qam", guards=(5, 3), precoder=dft(24))
    assert torch.allclose(own.map(bits), grid, atol=1e-5)
    sent = uf.Simulator(frame, "veha", 1)(3, 12)
    theirs, ours = (uf.make_receiver("perfect", one)(sent).equalized for one in (own, frame))
    assert torch.allclose(frame.payload(theirs), frame.payload(ours), atol=1e-3)


def test_oqam_blocks_are_orthogonal_but_at_their_edges():
    frame = uf.Frame(uf.FBMC(), precoder="alamouti")
    virtual = frame.waveform.virtual_symbols(frame.map(bits_of(frame, 20)), "exact")
    # The channel (1, j) turns each antenna's intrinsic interference wholly into the other's real axis.
    channel = torch.tensor([1, 1j])[:, None, None]
    combined = frame.precoder.adjoint(channel.conj() * (channel * virtual).sum(1, keepdim=True)).real / 2
    error = (combined - frame.bare.map(bits_of(frame, 20))).square().mean((0, 1, 2)).numpy()
    inner = (frame.precoder.spill < 0.03) & frame.payload_mask.any(0)
    assert inner.sum() >= 10 and error[inner].max() < 0.02 < 0.05 < error[frame.precoder.spill > 0.3].max()


@pytest.mark.parametrize("name", FRAMES)
def test_a_layout_and_a_code_keep_the_precoder(name):
    frame = FRAMES[name]()
    again = uf.Frame(frame.waveform, None, frame.constellation.name, **frame.layout())
    assert torch.allclose(again.map(bits_of(frame)), frame.map(bits_of(frame)))
    assert frame.with_constellation("256qam").bits * frame.constellation.bits == frame.bits * (
        4 if frame.waveform.real else 8
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precoder": "alamouti", "guards": (1, 0)}, "pairs up"),
        ({"precoder": "alamouti", "tx": 3}, "use tx=2"),
        ({"precoder": "dtf"}, "dft"),
        ({"precoder": np.ones((2, 2)), "tx": 2}, "loses symbols"),
        ({"precoder": np.eye(4)[:3]}, "loses symbols"),
        ({"precoder": np.eye(5)}, "set tx=5"),
        ({"precoder": [[np.nan]]}, "finite"),
        ({"precoder": "dft", "waveform": uf.FBMC()}, "waveform=ofdm"),
        ({"precoder": dft(4), "waveform": uf.FBMC()}, "must be real"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(uf.UnfoldedError, match=message):
        uf.Frame(**{"waveform": uf.OFDM()} | options)


def test_papr_follows_theory_and_spreading_lowers_it():
    plain, spread = (uf.Frame(uf.OFDM(128, 16), 14, "16qam", guards=(4, 4), precoder=name) for name in (None, "dft"))
    found = exceeded_db(papr_db(plain, 1000))
    for ccdf in (0.1, 0.01):  # van Nee and de Wild: the oversampled signal has 2.8 N independent samples
        assert found[ccdf] == pytest.approx(10 * np.log10(-np.log(1 - (1 - ccdf) ** (1 / (2.8 * 120)))), abs=0.3)
    assert exceeded_db(papr_db(spread, 1000))[1e-3] < found[1e-3] - 1.5
