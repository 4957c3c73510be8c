"""Users on separate sets of subcarriers, as in OFDMA."""

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.receivers.common import build
from unfolded.link.layout import occupancy

pytestmark = pytest.mark.usefixtures("inference")


def comb(size, *spans, step=1, offsets=(0,)):
    row = np.zeros(size, bool)
    for start, stop in spans:
        for offset in offsets:
            row[start + offset : stop : step] = True
    return row


@pytest.mark.parametrize(
    ("step", "first", "second"), [(1, [0], [0]), (2, [0], [0]), (2, [1], [0]), (6, [0, 1], [4, 5])]
)
def test_a_band_ends_where_its_allocation_does(step, first, second):
    spans = [(0, 24), (72, 96)], [(24, 72)]
    pilots = np.stack([comb(96, *own, step=step, offsets=at) for own, at in zip(spans, (first, second), strict=True)])
    assert (occupancy(pilots) == np.stack([comb(96, *own) for own in spans])).all()


@pytest.mark.parametrize("tx", [2, 4, 16])
def test_combs_and_random_pilots_share_the_band(tx):
    assert occupancy(np.arange(96) % tx == np.arange(tx)[:, None]).all()
    for seed in range(50 * (tx < 16)):
        assert occupancy(np.random.default_rng(seed).integers(tx, size=128) == np.arange(tx)[:, None]).all()


def split(waveform, edges, rx, gains):
    """Users that are simulated one by one, each on its own frame, and one frame that describes them all."""
    order = np.argsort(np.fft.fftshift(np.arange(64)))
    masks = [(order >= low) & (order < high) for low, high in edges]
    whole = uf.Frame(waveform, 14 * (1 + waveform.real), "16qam", tx=2 if len(edges) == 3 else 1)
    pilots = np.stack([whole.pilots[user % whole.tx] * mask[:, None] for user, mask in enumerate(masks)])
    describe = lambda values, **more: uf.Frame(  # noqa: E731
        waveform, None, "16qam", pilots=values, pilot_mask=whole.pilot_mask, **more
    )
    frames = [describe(values, active=mask) for values, mask in zip(pilots, masks, strict=True)]
    sent = [uf.Simulator(frame, "peda", rx)(6, 100, seed) for seed, frame in enumerate(frames)]
    samples = sum(gain * part.samples for gain, part in zip(gains, sent, strict=True))
    noise = torch.randn(samples.shape, dtype=samples.dtype, generator=torch.Generator().manual_seed(0))
    return describe(pilots, active=np.any(masks, 0)), frames, sent, samples + 0.02 * noise


def ber_by_user(frame, estimate, frames, sent):
    llr = frame.spread(estimate.llr)
    for user, (own, part) in enumerate(zip(frames, sent, strict=True)):
        assert not llr[:, user, ~own.active].any()
        yield float(((own.gather(llr[:, user : user + 1]).flatten(1) > 0) != part.bits).float().mean())


@pytest.mark.parametrize("name", ["informed", "lmmse", "unfolded_net", "unfolded_adaptive"])
@pytest.mark.parametrize("waveform", [uf.OFDM(64, 16), uf.FBMC(64)], ids=["ofdm", "fbmc"])
def test_users_on_their_own_subcarriers_decode_as_if_alone(name, waveform):
    gap = int(waveform.real)  # OQAM's users need an empty subcarrier between them, or both lose their edge
    frame, frames, sent, samples = split(waveform, [(0, 40 - gap), (40, 64 - gap)], 2, (1, 1))
    receiver = build(name, frame)
    for estimate in receiver(samples), receiver.from_grid(waveform.demodulate(samples, frame.symbols)):
        assert max(ber_by_user(frame, estimate, frames, sent)) < (5e-3 if gap else 1e-3)
        assert estimate.trusted.all()


def test_bands_may_overlap_and_hold_more_users_than_antennas():
    frame, frames, sent, samples = split(uf.OFDM(64, 16), [(0, 40), (20, 40), (40, 64)], 2, (1, 1, 10))
    assert [band.streams for band in frame.bands] == [[0, 1], [0], [2]]
    assert max(ber_by_user(frame, uf.pretrained("unfolded_net", frame)(samples), frames, sent)) < 5e-3
    with pytest.raises(uf.UnfoldedError, match="cannot separate 2 streams"):
        uf.make_receiver("informed", frame)(samples[:, :1])


def test_a_silent_user_is_not_trusted():
    frame, _, _, samples = split(uf.OFDM(64, 16), [(0, 32), (32, 64)], 2, (1, 0))
    assert not uf.pretrained("unfolded_net", frame)(samples).trusted.any()


def test_the_simulator_says_that_it_fills_all_subcarriers():
    frame, *_ = split(uf.OFDM(64, 16), [(0, 32), (32, 64)], 2, (1, 1))
    with pytest.warns(uf.UnfoldedWarning, match="bands of their own"):
        uf.Simulator(frame)
