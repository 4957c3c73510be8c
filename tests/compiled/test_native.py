"""Building and caching the C++ kernel."""

import sys

import pytest

import unfolded as uf
from tests.compiled.cpu import assert_same, needs_compiler, received
from unfolded.compiled import fused, native

pytestmark = needs_compiler


@pytest.mark.parametrize("command", ["no-such-compiler", f"{sys.executable} -c 'exit(1)'"])
def test_without_a_working_compiler_it_says_so_once(command, unbuilt, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", command)
    monkeypatch.setenv("UNFOLDED_CACHE", str(tmp_path))
    monkeypatch.setattr(fused, "_library", fused._library.__wrapped__)
    frame = uf.Frame(uf.OFDM())
    samples = received(frame)
    with pytest.warns(uf.UnfoldedWarning, match=r"C\+\+ compiler") as caught:
        estimates = [uf.ALS(frame, compiled=True)(samples) for _ in range(2)]
    assert len(caught) == 1
    assert_same(estimates[1], uf.ALS(frame)(samples), 0)
    assert not list(tmp_path.iterdir())


def test_builds_are_cached_by_source_macros_and_processor(monkeypatch, tmp_path):
    source, cache = tmp_path / "answer.cpp", tmp_path / "cache"
    monkeypatch.setenv("UNFOLDED_CACHE", str(cache))
    source.write_text('extern "C" int answer() { return VALUE; }')
    assert [native.load(source, {"VALUE": value}).answer() for value in (1, 2, 1)] == [1, 2, 1]
    source.write_text('extern "C" int answer() { return -VALUE; }')
    assert native.load(source, {"VALUE": 1}).answer() == -1
    monkeypatch.setattr(native, "processor", lambda: {"model name": "another"})
    native.load(source, {"VALUE": 1})
    assert len(list(cache.iterdir())) == 4

    monkeypatch.setenv("UNFOLDED_CACHE", str(source / "not a folder"))
    assert native.load(source, {"VALUE": 5}).answer() == -5
    monkeypatch.setenv("UNFOLDED_CACHE", str(cache))
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert native.load(source, {"VALUE": 1}).answer() == -1
