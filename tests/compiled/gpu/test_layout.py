"""What each program of the Triton kernels reads and writes, with the tiles that a GPU gets."""

import numpy as np
import pytest
import torch

import unfolded as uf
from tests.compiled.gpu.interpreter import Access, Watched, races
from tests.compiled.kernels import assert_agree, grid_of, interpreted, perturbed
from unfolded.compiled.gpu import launch

pytestmark = [interpreted, pytest.mark.filterwarnings("ignore::unfolded.errors.UnfoldedWarning")]

LINKS = {  # each has several tiles, and its last is cut short
    "FBMC": (uf.FBMC(22), {"symbols": 53}, 2, {"iterations": 5, "tolerance": 0.02}),
    "OFDM": (uf.OFDM(70), {"symbols": 14, "tx": 2, "pilots": "scattered", "guards": (2, 1)}, 3, {"iterations": 2}),
    "unfolded": (uf.FBMC(22), {"symbols": 37}, 1, {"iterations": 2, "learnable": True}),
}


@pytest.fixture(autouse=True)
def tiles_of_a_gpu(monkeypatch):
    monkeypatch.setattr(launch, "_is_interpreted", lambda: False)


def make(link):
    waveform, layout, rx, options = LINKS[link]
    frame = uf.Frame(waveform, **layout)
    return perturbed(uf.ALS(frame, **options)), grid_of(frame, rx=rx)


@pytest.mark.parametrize("link", LINKS)
def test_programs_in_reverse_order_agree_and_share_nothing(link, monkeypatch):
    receiver, grid = make(link)
    run = Watched(monkeypatch, receiver, grid, reverse=True)
    assert run.link.parts * run.link.tiles > 1
    assert_agree(run.estimate, receiver.from_grid(grid))
    assert len(run.launches) <= len(receiver.layers) + 4
    for name, accesses in run.launches:
        assert accesses[0].program > accesses[-1].program == 0
        assert not races(accesses), name
        read = np.concatenate([[], *(access.offsets for access in accesses if access.array == "Y")])
        assert len(read) == len(np.unique(read)), name


def test_a_frame_that_has_stopped_reads_no_more_of_its_grid(monkeypatch):
    receiver, grid = make("FBMC")
    run = Watched(monkeypatch, receiver, grid[1:])
    reading = [any(access.array == "Y" for access in accesses) for name, accesses in run.launches if name == "iterate"]
    depth = int(run.estimate.iterations)
    assert depth < 5 and reading == [True] * depth + [False] * (5 - depth)


@pytest.mark.parametrize("learnable", [False, True])
def test_offsets_have_64_bits_and_nothing_is_read_before_it_is_written(learnable, monkeypatch):
    frame = uf.Frame(uf.FBMC(6), symbols=12, tx=2)
    receiver, grid = perturbed(uf.ALS(frame, 2, learnable=learnable, tolerance=1e-9)), grid_of(frame, rx=3)
    run, written = Watched(monkeypatch, receiver, grid, first=2**31 - 3), {}
    assert_agree(run.estimate, receiver.from_grid(grid))
    same = {"sounding.scale": "scale", "results.iterations": "depth"}
    for access in (access for _, accesses in run.launches for access in accesses):
        known = written.setdefault(same.get(access.array, access.array), set())
        if access.writes:
            known.update(access.offsets.tolist())
        elif not access.array.startswith(("Y", "tables", "scalars", "calibration")):
            assert known.issuperset(access.offsets.tolist()), access.array


def traffic(link, real):
    """The bytes that the large launches of `informed` read and write for a frame, in the arrays with a symbol axis.

    The tables, which all frames share, stay in the cache.
    """
    grid, symbols = 8 * link.rx * link.M * link.N, (4 if real else 8) * link.tx * link.M * link.N
    bits = link.payload * link.axes * link.axis_bits
    return {
        "sound": (grid, 0),
        "combine": (grid, 2 * symbols),
        "iterate": (grid + symbols, 2 * symbols),
        "read_out": (symbols, 2 * symbols + 5 * bits),
    }


@pytest.mark.parametrize("waveform", [uf.FBMC(8), uf.OFDM(8)], ids=str)
def test_the_bytes_that_the_benchmark_counts_are_moved(waveform, monkeypatch):
    frame = uf.Frame(waveform, symbols=128)
    run = Watched(monkeypatch, uf.ALS(frame, 1), grid_of(frame, 1))
    for name, counted in traffic(run.link, waveform.real).items():
        moved = [set(), set()]
        for access in dict(run.launches)[name]:
            if not access.array.startswith("tables"):
                moved[access.writes] |= {(access.array, offset, access.size) for offset in access.offsets.tolist()}
        for claimed, values in zip(counted, moved, strict=True):
            assert 0 <= sum(size for *_, size in values) - claimed <= 0.03 * sum(counted), name


def test_the_record_shows_races_and_stray_addresses(monkeypatch):
    def access(program, barriers, writes, *offsets):
        return Access(program, barriers, writes, "x", np.array(offsets), 4)

    store = access(0, 0, True, 0, 4)
    assert not races([store, access(0, 1, False, 4), access(1, 0, False, 8)])
    assert races([store, access(1, 1, False, 4)]) == races([store, access(0, 0, False, 4)]) == {"x"}

    frame, whole = uf.Frame(uf.OFDM(8), symbols=4), launch.make_tables
    monkeypatch.setattr(launch, "make_tables", lambda *given: whole(*given)._replace(active=torch.ones(8)[:7]))
    with pytest.raises(Exception, match="leaves its arrays"):
        Watched(monkeypatch, uf.ALS(frame, 0), grid_of(frame))
