"""Pilots and prototypes that are learned: their gradients, their power, and what follows them."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import unfolded as uf
from unfolded.link.energy import frame_energy
from unfolded.receivers import Bound
from unfolded.tensors import power

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")

WAVEFORMS = {
    "ofdm": lambda wrap: uf.OFDM(8, 2),
    "fbmc": lambda wrap: uf.FBMC(8, wrap(uf.FBMC(8).prototype)),
    "gfdm": lambda wrap: uf.GFDM(8, 3, 2, wrap(uf.GFDM(8, 3).prototype)),
    "bank": lambda wrap: uf.FilterBank(
        8, 10, wrap(uf.FMT(8, overlap=4).prototype), receive_prototype=wrap(uf.FMT(8, overlap=4).receive_prototype)
    ),
}


def parameter(array):
    return nn.Parameter(torch.tensor(array))


def make_frame(kind, wrap=parameter, **keys):
    plain = uf.Frame(WAVEFORMS[kind](np.array), 18, **keys)
    return uf.Frame(WAVEFORMS[kind](wrap), pilots=wrap(plain.pilots), pilot_mask=plain.pilot_mask)


def shake(frame, size=0.15):
    torch.manual_seed(0)
    for tensor in frame.parameters():
        tensor.data += size * tensor.abs().mean() * torch.randn_like(tensor)


@pytest.mark.parametrize(
    ("kind", "options", "keys"),
    [
        ("ofdm", {"soft": True}, {"tx": 2}),
        ("fbmc", {"soft": True}, {}),
        ("fbmc", {"soft": True, "neighbourhood": (3, 7)}, {"tx": 2}),
        ("fbmc", {"soft": True, "neighbourhood": "exact"}, {}),
        ("fbmc", {"model": "exact", "span": 6}, {}),
        ("gfdm", {"soft": True}, {}),
        ("bank", {"soft": True, "neighbourhood": 3}, {}),
    ],
)
def test_gradients_agree_with_finite_differences(kind, options, keys):
    frame = make_frame(kind, **keys)
    simulator, receiver = uf.Simulator(frame, "veha", 3, speed_kmh=100).double(), uf.ALS(frame, 2, **options)

    def loss():
        sent = simulator(2, 8)
        estimate = receiver(sent.samples)
        entropy = nn.functional.binary_cross_entropy_with_logits(estimate.llr, sent.bits.double())
        return entropy + power(estimate.channel - sent.channel).mean()

    loss().backward()  # whatever could be cached now is
    shake(frame, 0.05)
    frame.zero_grad()
    loss().backward()
    for tensor in frame.parameters():
        step, start, ends = 1e-6 * torch.randn_like(tensor), tensor.detach().clone(), []
        for sign in (1, -1):
            tensor.data = start + sign * step
            with torch.no_grad():
                ends.append(loss().item())
        tensor.data = start
        predicted = (tensor.grad.conj() * step).real.sum().item()
        assert abs(predicted) > 1e-10 and predicted == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "options"),
    [
        *(("fbmc", name, {}) for name in ("blind", "lmmse", "unfolded_prior", "unfolded_exact", "unfolded_adaptive")),
        ("fbmc", "unfolded_net", {"iterations": 2}),
        *(("fbmc", name, {}) for name in ("genie", "matched_filter", "perfect")),
        *((kind, "weighted", {}) for kind in ("gfdm", "fbmc")),
        *((kind, "informed", {"track_cfo": True}) for kind in ("ofdm", "fbmc")),
        ("ofdm", "unfolded_adaptive", {"track_cfo": True}),
        ("ofdm", "informed", {"compiled": True}),
        ("bank", "unfolded_exact", {}),
    ],
)
def test_after_a_change_a_link_is_as_if_built_from_the_new_values(kind, name, options):
    def run(frame, receiver):
        sent = uf.Simulator(frame, "veha", cfo=0.1 * ("track_cfo" in options)).double()(2, 15)
        return receiver(sent if isinstance(receiver, Bound) else sent.samples).llr

    frame = make_frame(kind, pilots="scattered" if name == "lmmse" else "preamble")
    options = options | ({"iterations": 2} if name == "unfolded_adaptive" else {})
    receiver = uf.make_receiver(name, frame, **options).double()
    with torch.inference_mode():
        before = run(frame, receiver)
        shake(frame)
        run(frame, receiver)
    after = run(frame, receiver)
    if name != "matched_filter":  # pilots are nothing to it
        after.sum().backward()
        assert all(tensor.grad.isfinite().all() and tensor.grad.any() for tensor in frame.parameters())

    waveform = frame.waveform
    pulses = iter([waveform.prototype, getattr(waveform, "receive_prototype", None)])
    rebuilt = uf.Frame(WAVEFORMS[kind](lambda _: next(pulses)), **frame.layout())
    for fixed in [frame.frozen(), *[rebuilt] * (kind != "bank")]:  # a bank that is not symmetric moves its centre
        eager = {key: value for key, value in options.items() if key != "compiled"}
        with torch.no_grad():
            expected = run(fixed, uf.make_receiver(name, fixed, **eager).double())
        assert not fixed.learnable and not list(fixed.parameters()) and not torch.allclose(before, expected, rtol=1e-3)
        torch.testing.assert_close(after, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", WAVEFORMS)
def test_an_optimiser_cannot_raise_the_power(kind):
    frame = make_frame(kind, tx=2)
    start, simulator = frame.frozen(), uf.Simulator(frame, "awgn")
    optimizer = torch.optim.Adam(frame.parameters(), 0.01)
    for _ in range(3):
        optimizer.zero_grad()
        (-power(simulator(2, 30).samples).mean()).backward()
        optimizer.step()
    for tensor in frame.parameters():
        tensor.data *= 3
    assert not np.allclose(frame.pilots, start.pilots) and ((frame.pilots == 0) == (start.pilots == 0)).all()
    silent = (each.waveform.modulate(torch.from_numpy(each.pilots)) for each in (frame, start))
    torch.testing.assert_close(*(power(samples).sum(-1) for samples in silent))
    np.testing.assert_allclose(*(np.linalg.norm(each.waveform.prototype) for each in (frame, start)))
    if kind != "gfdm":  # its pulse is held over the block, and the prefix repeats a part of that
        assert frame_energy(frame) == pytest.approx(frame_energy(start))


def test_plain_tensors_and_the_results_of_a_computation_get_their_gradient():
    plain = uf.Frame(uf.FBMC(8), 12)
    pilots = torch.tensor(plain.pilots[0], dtype=torch.float32, requires_grad=True)
    width = torch.tensor(5.0, requires_grad=True)
    pulse = torch.exp(-((torch.arange(-16, 17) / width) ** 2))
    frame = uf.Frame(uf.FBMC(8, pulse), pilots=pilots, pilot_mask=plain.pilot_mask)
    radio = uf.Radio(iq_gain_db=1)
    uf.ALS(frame, soft=True)(uf.Simulator(frame, radio=radio)(2, 10).samples).llr.abs().mean().backward()
    assert pilots.grad.any() and width.grad != 0


def test_a_change_of_precision_keeps_complex_pilots():
    frame = make_frame("ofdm")
    (tensor,), pilots = frame.parameters(), frame.pilots
    uf.Simulator(frame).to(torch.float32)
    assert tensor.dtype == torch.complex64 and next(frame.parameters()) is tensor
    np.testing.assert_allclose(copy.deepcopy(frame).pilots, pilots, atol=1e-6)


def test_a_learnable_frame_is_found_in_a_recording():
    frame = make_frame("fbmc")
    sent = uf.Simulator(frame, "flat")(1, 30)
    result = uf.decode(np.pad(sent.samples[0].numpy(force=True), ((0, 0), (90, 70))), frame, sync=True)
    np.testing.assert_array_equal(result.bits, sent.bits)
