"""Users that are not synchronised, at the receiver."""

import warnings

import pytest
import torch

import unfolded as uf


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def users(first=0.05, second=-0.03, delay=3):
    return [uf.User(cfo=first), uf.User(cfo=second, delay=delay, power_db=-6)]


def errors(estimate, sent):
    return (estimate.bits != sent.bits).unflatten(1, (estimate.frame.tx, -1)).sum((0, 2))


@pytest.mark.parametrize(
    ("waveform", "symbols", "pilots"),
    [(uf.OFDM, 32, "preamble"), (uf.OFDM, 32, "scattered"), (uf.FBMC, 64, "preamble")],
)
def test_offsets_and_a_delay_cost_next_to_nothing(waveform, symbols, pilots):
    frame = uf.Frame(waveform(), symbols, tx=2, pilots=pilots)
    receiver = uf.pretrained("unfolded_adaptive", frame)
    apart, together = (uf.Simulator(frame, "veha", 4, users=own)(4, 12, seed=3) for own in (users(), users(0, 0, 0)))
    estimate, reference = receiver(apart.samples), receiver(together.samples)
    assert (errors(estimate, apart) <= 1.5 * errors(reference, together) + 3).all()
    torch.testing.assert_close(estimate.user_cfo, apart.users.cfo.float(), atol=2e-3, rtol=0)
    assert reference.user_cfo.abs().max() < 2e-3
    error = (estimate.channel_over_time - apart.channel_over_time).abs().square().mean()
    assert error < 0.01 * apart.channel_over_time.abs().square().mean()


def test_a_faint_user_is_found_once_the_strong_one_is_cancelled():
    frame = uf.Frame(uf.OFDM(), tx=2)
    taps = torch.tensor([[1, 1], [1, 0.6]], dtype=torch.complex64)  # no filter could separate these
    sent = uf.Simulator(frame, "awgn", 2)(2, 300)
    turn = torch.exp(2j * torch.pi * 0.04 * torch.arange(frame.length) / 32)
    signal = frame.waveform.modulate(sent.symbols) * torch.stack([torch.ones_like(turn), 0.25 * turn])
    noise = torch.randn(signal.shape, dtype=signal.dtype, generator=torch.Generator().manual_seed(0))
    estimate = uf.pretrained("unfolded_adaptive", frame)(taps @ signal + 0.12 * noise)
    torch.testing.assert_close(estimate.user_cfo, torch.tensor([[0, 0.04]] * 2), atol=2e-3, rtol=0)
    assert errors(estimate, sent).sum() < 0.03 * sent.bits.numel()


@pytest.mark.parametrize(("offset", "cfo"), [(0.13, 0), (0.05, 0.3)], ids=["past its alias", "on a common one"])
@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
def test_large_offsets(offset, cfo):
    frame = uf.Frame(uf.OFDM(), 24, tx=2)
    sent = uf.Simulator(frame, "veha", 4, users=users(offset, 0), cfo=cfo)(2, 20, seed=3)
    estimate = uf.pretrained("unfolded_adaptive", frame, track_cfo=bool(cfo))(sent.samples)
    total = estimate.user_cfo + (estimate.cfo[:, None] if cfo else 0)
    torch.testing.assert_close(total, sent.users.cfo.float() + cfo, atol=3e-3, rtol=0)
    assert errors(estimate, sent).sum() < 5


@pytest.mark.parametrize(("name", "options"), [("lmmse", {}), ("lmmse", {"track_cfo": True}), ("informed", {})])
def test_other_receivers_warn_of_offsets_and_not_of_noise(name, options):
    frame = uf.Frame(uf.OFDM(), 24, tx=2)
    receiver = uf.make_receiver(name, frame, **options)
    with pytest.warns(uf.UnfoldedWarning, match="off in frequency"):
        receiver(uf.Simulator(frame, "veha", 4, users=users())(4, 15).samples)
    with warnings.catch_warnings(action="error"):
        receiver(uf.Simulator(frame, "veha", 4, users=users(0, 0))(4, 0).samples)


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
def test_the_fallback_receiver_keeps_the_bits_of_several_streams():
    frame = uf.Frame(uf.OFDM(), 20, tx=2)
    sent = uf.Simulator(frame, "flat", 4)(2, 20)
    phases = torch.exp(2j * torch.pi * torch.rand(32, 1, generator=torch.Generator().manual_seed(0)))
    samples = frame.waveform.modulate(frame.waveform.demodulate(sent.samples, 20) * phases)
    estimate = uf.pretrained("unfolded_adaptive", frame)(samples)
    assert estimate.one_tap.all() and not errors(estimate, sent).any()
