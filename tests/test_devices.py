"""No mix of devices, and budgets of kernels and memory, all held without a GPU. Tests marked `cuda` need one."""

import copy
import math

import pytest
import torch

import unfolded as uf
from tests.devices import DeviceMix, Pretended, Strict, aten
from tests.receivers.common import build
from unfolded.evaluation import batches, evaluate, memory
from unfolded.evaluation.memory import peak_bytes
from unfolded.layers import algebra
from unfolded.link.channels import Fading
from unfolded.receivers.presets import BOUNDS, PRESETS
from unfolded.tensors import map_tensors, median

pytestmark = pytest.mark.filterwarnings("ignore::unfolded.errors.UnfoldedWarning")

NOT_BOUNDS = [name for name in PRESETS if name not in BOUNDS]
RADIO = uf.Radio(
    iq_gain_db=1, linewidth_hz=10, clock_ppm=[0, 20], backoff_db=9, adc_bits=8, window=2, cyclic_shift=1, filter_db=1
)
USERS = [uf.User(channel="random", cfo=0.01, delay=[0, 2]), uf.User(speed_kmh=30)]
LINKS = {  # the frame's and the simulator's options, and the most kernels
    "static": ({}, {}, 150),
    "random": ({}, {"channel": "random", "cfo": [0, 0.01]}, 270),
    "time-varying": ({}, {"channel": Fading("veha", rician_k_db=3, rx_correlation=0.5), "speed_kmh": [0, 120]}, 370),
    "radio": ({"unknown_mask": torch.eye(32, 12, dtype=torch.bool)}, {"radio": RADIO}, 530),
    "users": ({"tx": 2, "guards": (4, 4)}, {"users": USERS, "neighbour": uf.Neighbour()}, 800),
}


def simulator_of(name, waveform=uf.OFDM):
    layout, options, _ = copy.deepcopy(LINKS[name])  # a channel keeps its tables
    return uf.Simulator(uf.Frame(waveform(), symbols={uf.FBMC: 64, uf.GFDM: 10}.get(waveform, 12), **layout), **options)


def kernels(work):
    """Of the second call, as the first uploads the tables."""
    for _ in range(2):
        with Strict() as strict:
            work()
    return strict.kernels


@pytest.mark.parametrize(
    "mix",
    [
        lambda away, here: away @ here,
        lambda away, here: away.gather(0, here.long()),
        lambda away, here: away.index_select(0, here[0].long()),
        lambda away, here: here[away[0].long()],
        lambda away, here: torch.stack([away[0, 0], here[0, 0]]),
        lambda away, here: away.clamp_min(here[0, 0]),
    ],
)
def test_the_stand_in_refuses_a_mix(mix):
    with Strict(), pytest.raises(DeviceMix):
        mix(torch.zeros(2, 2, device="meta"), torch.zeros(2, 2))


def test_the_stand_in_takes_scalars_where_cuda_does_and_sees_each_wait():
    with Pretended() as device:
        away = torch.ones(3).to("meta")
        assert (away * torch.tensor(2.0)).maximum(torch.tensor(3.0)).sum().item() == 9
        away[torch.arange(2)], away[away > 0], away.cpu()
    assert (len(device.uploads), len(device.reads)) == (2, 3)


def test_the_stand_in_recalls_the_layouts_that_meta_infers():
    def layouts(values):
        results = values * 2, values * 2.0, values.mT * 2, values * 2j, values.sum(0), values.sum(1), *values.sort()
        return [(result.shape, result.stride(), result.dtype) for result in results]

    values = torch.zeros(2, 3, dtype=torch.int64, device="meta")
    with Strict():
        inferred, recalled = layouts(values), layouts(values)
    assert inferred == recalled == layouts(values)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_the_median_is_deterministic_and_passes_over_nan(deterministic):
    values = torch.tensor([[3, 1, 2, 5], [torch.nan, 4, 9, torch.nan], [torch.nan] * 4])
    with Pretended():
        found = median(values.to("meta"), 1).cpu()
        with pytest.raises(RuntimeError, match="deterministic"):
            values.to("meta").median(1)
    torch.testing.assert_close(found, torch.tensor([2, 4, torch.nan]), equal_nan=True)


@pytest.mark.parametrize(
    ("name", "waveform", "layout", "options"),
    [
        ("informed", uf.FBMC, {"tx": 2}, {"tolerance": 0}),
        ("unfolded", uf.FBMC, {}, {}),
        ("unfolded", uf.OFDM, {}, {"track_cfo": True, "track_iq": True}),
        ("unfolded_prior", uf.OFDM, {}, {}),
        ("unfolded_exact", uf.FBMC, {}, {"iterations": 2}),
        ("unfolded_net", uf.FBMC, {}, {"iterations": 3}),
        ("unfolded_net", uf.OFDM, {"pilots": "scattered"}, {"iterations": 3, "track_cfo": True}),
        ("unfolded_net", uf.OFDM, {"tx": 2}, {"iterations": 3, "track_cfo": True}),
    ],
)
@torch.no_grad()
def test_a_receiver_that_was_not_moved_waits_only_in_its_first_call(name, waveform, layout, options, deterministic):
    frame = uf.Frame(waveform(), symbols=24, **layout)
    samples, receiver = uf.Simulator(frame)(2, 15).samples, build(name, frame, **options)
    with Pretended() as device:
        away = samples.to("meta")
        assert not receiver(away).llr.is_cpu and device.uploads
        device.uploads, device.reads = [], []
        llr = receiver(away).llr
        assert not device.uploads and not device.reads
        llr = llr.cpu()
    torch.testing.assert_close(llr, receiver(samples).llr, rtol=1e-2, atol=1e-2)


def test_weights_left_on_the_cpu_are_followed_and_get_their_gradients():
    frame = uf.Frame(uf.FBMC(), symbols=12)
    samples, receiver = uf.Simulator(frame).double()(2, 5).samples, uf.ALS(frame, 2, learnable=True).double()
    weights = list(receiver.parameters())
    with Pretended():
        receiver(samples.to("meta"))
        for weight in weights:
            weight.data.add_(0.3)
        found = torch.autograd.grad(receiver(samples.to("meta")).llr.square().sum(), weights)
    torch.testing.assert_close(found, torch.autograd.grad(receiver(samples).llr.square().sum(), weights))


@pytest.mark.parametrize(("waveform", "track_cfo"), [(uf.FBMC, False), (uf.OFDM, True)])
@pytest.mark.parametrize("name", NOT_BOUNDS)
def test_receivers_run_forward_and_backward_on_the_meta_device(name, waveform, track_cfo):
    """A meta tensor has no values, so any wait on the host fails here."""
    frame = uf.Frame(waveform(), symbols=12)
    depth = {} if name in ("training", "krf", "lmmse") else {"iterations": 1, "tolerance": 0}
    depth |= {"steps": 1} if name == "weighted" else {}
    receiver = uf.make_receiver(name, frame, track_cfo=track_cfo, **depth).to("meta")
    samples = torch.empty(2, 2, frame.length + 8, dtype=torch.complex64, device="meta", requires_grad=True)
    with Strict():
        estimate = receiver(samples)
        assert estimate.bits.is_meta and estimate.llr.shape == (2, frame.bits)
        (estimate.llr.sum() + estimate.channel.abs().sum()).backward()
    idle = "rounds.1.doppler" if track_cfo else "none"  # under tracking the pilots leave the prior in time alone
    used = [parameter for key, parameter in receiver.named_parameters() if idle not in key]
    assert samples.grad.is_meta and all(parameter.grad.is_meta for parameter in used)


@pytest.mark.parametrize(
    ("name", "waveform", "link", "options"),
    [
        *((name, uf.FBMC, "static", {}) for name in PRESETS),
        *((name, uf.OFDM, link, {}) for name in BOUNDS for link in ("radio", "users")),
        *((name, uf.OFDM, "time-varying", {}) for name in ("unfolded_adaptive", "lmmse", *BOUNDS)),
        *(
            (name, uf.OFDM, link, {"track_cfo": True, "track_iq": True})
            for name in ("informed", "unfolded_exact", "unfolded_adaptive", "lmmse")
            for link in ("radio", "users")
        ),
        ("ilse", uf.OFDM, "users", {}),
        ("informed", uf.GFDM, "random", {}),
        ("informed", uf.FMT, "random", {}),
    ],
)
@torch.no_grad()
def test_a_second_device_gives_the_results_of_the_cpu(name, waveform, link, options):
    """With early stopping, the fallback receiver, warnings and the verdict, all of which `meta` skips."""
    simulator = simulator_of(link, waveform).double()
    depth = {"iterations": 2 if link != "static" else 5} if name in ("unfolded_adaptive", "weighted", "blind") else {}
    receiver = build(name, simulator.frame, **options, **depth)
    with Pretended():
        sent = simulator.to("meta")(3, [5, 25])
        estimate = receiver(sent if name in BOUNDS else sent.samples)
        assert not any(values.is_cpu for values in (estimate.channel, estimate.llr, estimate.bits, estimate.trusted))
        sent, llr = map_tensors(torch.Tensor.cpu, sent), estimate.llr.cpu()
    torch.testing.assert_close(llr, receiver(sent if name in BOUNDS else sent.samples).llr, rtol=1e-4, atol=1e-4)


def test_evaluation_on_a_second_device_meets_the_theory_in_any_batches():
    frame = uf.Frame(uf.OFDM(), symbols=12)
    receivers = {name: uf.make_receiver(name, frame) for name in ("perfect", "training")}
    with Pretended():
        simulator = uf.Simulator(frame, "awgn", rx=1).to("meta")
        whole, split = (evaluate(simulator, receivers, 5, 128, batch=batch) for batch in (128, 40))
    assert whole["perfect"].ber == pytest.approx(math.erfc((10**0.5 / 2) ** 0.5) / 2, rel=0.05)
    assert [score.bit_errors for score in whole.values()] == [score.bit_errors for score in split.values()]


@pytest.mark.parametrize("link", LINKS)
def test_frames_of_a_second_device_do_not_depend_on_their_batch(link):
    with Pretended():
        simulator = simulator_of(link).to("meta")
        whole, part = (simulator(frames, [0, 20], 3, start=start).samples.cpu() for start, frames in ((0, 20), (15, 3)))
    torch.testing.assert_close(part, whole[15:18])


@pytest.mark.parametrize("link", LINKS)
def test_the_simulator_launches_as_many_kernels_for_any_batch(link):
    simulator = simulator_of(link).to("meta")
    few, many = (len(kernels(lambda frames=frames: simulator(frames, [0, 10]))) for frames in (2, 4096))
    assert few == many <= LINKS[link][2]


def test_a_channel_of_your_own_may_draw_any_shape():
    class Own(uf.link.channels.FlatRayleigh):
        def gains(self, shape, stream):
            return stream.complex_normal(math.prod(shape)).view(shape)

    simulator = uf.Simulator(uf.Frame(uf.OFDM(), symbols=4), Fading(Own(), rx_correlation=0.5)).to("meta")
    assert simulator(20, 10).samples.is_meta
    Own.draws_by_frame = True
    with pytest.raises(uf.UnfoldedError, match="frames first"):
        simulator(20, 10)


@pytest.mark.parametrize(
    ("name", "options", "most_kernels", "most_copies"),
    [
        ("informed", {"iterations": 5, "tolerance": 0}, 300, 12),
        ("unfolded", {}, 580, 15),
        ("unfolded_exact", {}, 1600, 19),
        ("unfolded_net", {}, 14000, 70),
    ],
)
def test_receivers_keep_to_their_budgets(name, options, most_kernels, most_copies):
    """Memory is counted in copies of the samples."""
    frame = uf.Frame(uf.FBMC())
    receiver = build(name, frame, **options).to("meta")
    samples = torch.empty(2048, 2, frame.length + 8, dtype=torch.complex64, device="meta")
    launched = []
    peak = peak_bytes(lambda: launched.extend(kind for kind, _ in kernels(lambda: receiver(samples).llr)))
    assert len(launched) <= most_kernels and peak <= most_copies * samples.nbytes


@pytest.mark.parametrize(("link", "most_copies"), [("static", 7.5), ("time-varying", 45)])
def test_the_simulator_keeps_to_its_memory(link, most_copies):
    simulator = simulator_of(link).to("meta")
    size = simulator(4096, 10).samples.nbytes
    assert peak_bytes(lambda: simulator(4096, 10)) <= most_copies * size


def test_counting_memory_changes_no_result():
    """The first call, which builds the receiver's tables, may be the one that is counted."""
    frame = uf.Frame(uf.OFDM(), symbols=4)
    samples, counted = uf.Simulator(frame)(2, 10).samples, uf.ALS(frame, 0)
    peak_bytes(lambda: counted(samples))
    torch.testing.assert_close(counted(samples).channel, uf.ALS(frame, 0)(samples).channel)


def test_krf_hands_the_eigensolver_no_more_than_it_takes(monkeypatch):
    frame = uf.Frame(uf.OFDM(), symbols=4)
    receiver, samples = uf.make_receiver("krf", frame), uf.Simulator(frame)(5, 10).samples
    large = samples.to("meta")[:1].expand(4096, -1, -1)
    sizes = [given[0][:-2].numel() for kind, given in kernels(lambda: receiver(large)) if kind is aten._linalg_eigh]
    assert sum(sizes) == 4096 * 32 and max(sizes) < 30000
    whole = receiver(samples).channel
    monkeypatch.setattr(algebra, "EIGH_BATCH", 7)
    torch.testing.assert_close(receiver(samples).channel, whole)


@pytest.mark.cuda
@pytest.mark.parametrize("waveform", [uf.FBMC, uf.OFDM])
@pytest.mark.parametrize("name", PRESETS)
def test_cuda_agrees_with_the_cpu(name, waveform):
    frame = uf.Frame(waveform())
    sent = uf.Simulator(frame, "vehb").to("cuda", torch.float64)(8, 15)
    receiver, copies = build(name, frame), (sent, map_tensors(torch.Tensor.cpu, sent))
    found, expected = (receiver(given if name in BOUNDS else given.samples).channel for given in copies)
    assert found.is_cuda
    torch.testing.assert_close(found.cpu(), expected, atol=1e-5, rtol=0)


@pytest.mark.cuda
@pytest.mark.parametrize("link", LINKS)
def test_cuda_simulates_the_frames_that_the_stand_in_does(link):
    found = simulator_of(link).cuda()(20, [0, 20], 3)
    with Pretended():
        expected = map_tensors(torch.Tensor.cpu, simulator_of(link).to("meta")(20, [0, 20], 3))
    assert torch.equal(found.bits.cpu(), expected.bits)
    assert (found.samples.cpu() - expected.samples).abs().median() < 1e-4


@pytest.mark.cuda
def test_cuda_factorises_a_large_batch():
    frame = uf.Frame(uf.OFDM(), symbols=12)
    sent = uf.Simulator(frame).cuda()(4096, 30)
    assert (uf.make_receiver("krf", frame)(sent.samples).bits != sent.bits).float().mean() < 0.01


@pytest.mark.cuda
@pytest.mark.parametrize("name", ["informed", "unfolded", "unfolded_prior", "unfolded_exact"])
def test_fixed_depth_never_waits_on_the_host(name):
    frame = uf.Frame(uf.FBMC())
    samples = uf.Simulator(frame).cuda()(8, 15).samples
    receiver = uf.make_receiver(name, frame, tolerance=0).cuda()
    receiver(samples)  # the first call uploads the tables
    torch.cuda.set_sync_debug_mode("error")
    try:
        assert receiver(samples).channel.is_cuda
    finally:
        torch.cuda.set_sync_debug_mode("default")


def test_a_batch_leaves_room_for_the_workspace_of_the_eigensolver(monkeypatch):
    class Allocator(Strict):
        total = 0

        def run(self, operation, args, kwargs, away):
            if operation.overloadpacket is aten._linalg_eigh:
                self.total += args[0].shape[:-2].numel() * 2**19
            return operation(*args, **kwargs)

    frame = uf.Frame(uf.OFDM(), symbols=4)
    monkeypatch.setattr(batches, "free_memory", lambda _: 2**30)
    monkeypatch.setattr(memory, "allocated_so_far", lambda _: allocator.total, raising=False)
    with Allocator() as allocator:
        krf, informed = (
            batches.fitting_batch(
                uf.Simulator(frame), [uf.make_receiver(name, frame)], lambda own, sent: own(sent.samples), 4096
            )
            for name in ("krf", "informed")
        )
    assert 2**27 < krf * frame.subcarriers * 2**19 < 2**30 and informed > 16 * krf


@pytest.mark.cuda
def test_the_count_covers_what_cuda_allocates_for_eigenproblems():
    matrices = torch.eye(2, dtype=torch.complex64, device="cuda").repeat(256, 1, 1)
    torch.linalg.eigh(matrices)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    counted = peak_bytes(lambda: torch.linalg.eigh(matrices))
    assert counted >= 0.9 * (torch.cuda.max_memory_allocated() - before)
