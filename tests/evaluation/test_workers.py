"""Cores and memory: neither changes a result."""

import os
import threading
import warnings

import pytest
import torch
from torch import nn

import unfolded as uf
from unfolded.evaluation import batches, evaluate, memory, monte_carlo, workers

FRAME = uf.Frame(uf.OFDM(16, 4), symbols=8)
SIMULATOR = uf.Simulator(FRAME, "peda")
INFORMED = uf.make_receiver("informed", FRAME)


class Watched(nn.Module):
    """Notes each call, and runs out of memory above `most` frames."""

    def __init__(self, most=10**9, error=torch.OutOfMemoryError("CUDA out of memory")):  # noqa: B008
        super().__init__()
        self.most, self.error, self.calls = most, error, []

    def forward(self, samples):
        self.calls.append(len(samples))
        if len(samples) > self.most:
            raise self.error
        return INFORMED(samples)


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    with workers.torch_threads(4):
        yield


def test_any_number_of_workers_gives_the_same_rows():
    receivers = {"eager": INFORMED, "kernel": uf.make_receiver("informed", FRAME, compiled=True)}
    rows = [evaluate(SIMULATOR, receivers, [0, 20, 3], 200, errors=2000, batch=24, workers=n) for n in (1, 2, 5)]
    assert len({str(own) for own in rows}) == 1
    assert [row["frames"] for row in rows[0][:4]] == [64, 64, 200, 200]


def test_workers_run_side_by_side_on_one_thread_each(four_cores):
    meeting, receiver, threads = threading.Barrier(2, timeout=60), uf.ALS(FRAME), []
    receiver.register_forward_pre_hook(lambda *_: threads.append((meeting.wait(), torch.get_num_threads())))
    evaluate(SIMULATOR, {"a": receiver}, [0, 10], 8, batch=8, workers=2)  # a batch of each point
    assert sorted(threads) == [(0, 1), (1, 1)] and torch.get_num_threads() == 4


def test_cores_are_shared_but_never_oversubscribed(four_cores):
    ours, own = ([(SIMULATOR, {"a": receiver}, 0)] for receiver in (INFORMED, Watched()))
    assert [monte_carlo._share_cores(ours, None, processes) for processes in (1, 2, 8)] == [(4, 1), (2, 1), (1, 1)]
    assert monte_carlo._share_cores(own, None, 1) == (1, 4)
    with workers.torch_threads(1):  # as OMP_NUM_THREADS=1 does
        assert monte_carlo._share_cores(ours, None, 1) == (1, 1)


def test_a_failure_ends_the_other_workers():
    started = threading.Event()

    def fail():
        started.wait(60)
        raise KeyError

    def endless():
        started.set()
        while True:
            torch.ones(1)

    with pytest.raises(KeyError):
        list(workers.in_order([fail, endless, endless], 2))
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("unfolded")]


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA"), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_the_batch_is_halved_until_it_fits(error):
    small = Watched(20, error)
    with pytest.warns(uf.UnfoldedWarning, match="going on with batch="):
        score = evaluate(SIMULATOR, {"a": small}, 5, 150, batch=64)["a"]
    whole = evaluate(SIMULATOR, {"a": INFORMED}, 5, 150)["a"]
    assert (score.frames, score.bit_errors) == (150, whole.bit_errors)
    assert score.nmse_median_db == pytest.approx(whole.nmse_median_db, abs=1e-4)
    assert [size for size in small.calls if size > 20] == [64, 32]
    with warnings.catch_warnings(action="ignore"), pytest.raises(uf.UnfoldedError, match="one frame does not fit"):
        evaluate(SIMULATOR, {"a": Watched(0, error)}, 5, 100)


def test_peak_counts_what_is_alive_at_once():
    def work():
        first = torch.zeros(1000)
        for _ in range(5):
            (first[:500] + 1).add_(1)

    assert memory.peak_bytes(work) == 6000


@pytest.mark.filterwarnings("ignore::unfolded.UnfoldedWarning")
@pytest.mark.parametrize(("name", "room"), [("unfolded_exact", 2**27), ("unfolded_adaptive", 2**23)])
def test_the_default_batch_fits_the_free_memory(name, room, monkeypatch):
    frame = uf.Frame(uf.OFDM(), 4)
    simulator, receiver = uf.Simulator(frame, "vehb", rx=1), uf.pretrained(name, frame)
    monkeypatch.setattr(batches, "free_memory", lambda _: room)
    batch = monte_carlo._batch((simulator, {"a": receiver}, 10), monte_carlo.Plan(10**6), 1)
    with torch.no_grad():
        peak = memory.peak_bytes(lambda: receiver(simulator(batch, 10).samples))
    assert room / 16 < peak < room and batch < batches.default_batch(simulator) / 8


@pytest.mark.parametrize(
    ("listing", "root", "version"), [("0::/job/step", "", ""), ("4:memory:/job/step", *["memory"] * 2)]
)
def test_a_limit_on_a_group_above_counts(tmp_path, listing, root, version):
    _, limit, used, cache = memory.CGROUPS[version]
    (tmp_path / "cgroup").write_text(f"5:cpu:/other\n{listing}\n")
    for group, most in (("job/step", "max" if not version else 2**63 - 4096), ("job", 1000)):
        (folder := tmp_path / root / group).mkdir(parents=True, exist_ok=True)
        for name, text in ((limit, most), (used, 700), ("memory.stat", f"anon 600\n{cache} 100")):
            (folder / name).write_text(f"{text}\n")
    assert list(memory.cgroup_rooms(tmp_path / "cgroup", tmp_path)) == [400]
    assert 0 < memory.free_memory(torch.device("cpu")) < 2**50
