"""A frame that fails is reported, with the check that it failed."""

import numpy as np
import pytest

import unfolded as uf
from tests.air import Format, assert_right
from tests.decoding.test_pipeline import save_sigmf


def cause_of(source, frame, **keys):
    with pytest.warns(uf.UnfoldedWarning) as caught:
        result = uf.decode(source, frame, **keys)
    assert not result.trusted.any()
    assert any(result.cause in str(warning.message) for warning in caught)
    return result.cause


def test_a_mislabelled_type_fails_and_is_overridden(tmp_path):
    air = Format()
    grids = air.grids(2)
    name = save_sigmf(tmp_path / "wrong", air.recording(map(air.signal, grids)), datatype="ci16_le")
    assert "datatype" in cause_of(name, air.frame, sync=True)
    assert_right(uf.decode(name, air.frame, sync=True, datatype="cf32"), grids)


def test_the_key_at_fault_is_among_those_named_for_aligned_frames():
    air = Format(levels=4, symbols=20)
    grids = air.grids(2)
    samples = air.aligned(grids)
    assert "swap_iq" in cause_of(samples.conj(), air.frame)
    assert "offset_hz" in cause_of(air.shifted(samples, -3.1), air.frame, track_cfo=True)
    assert "track_cfo" in cause_of(air.shifted(samples, 0.1), air.frame)
    assert "constellation" in cause_of(samples, air.described("64qam")).split(": ")[1]
    assert "sync" in cause_of(np.pad(samples, ((0, 0), (0, 0), (70, 0))), air.frame)
    grids[..., 0] *= 1j ** air.rng.integers(4, size=(2, 128))
    assert "check the pilots" in cause_of(air.aligned(grids), air.frame)
    assert "waveform" in cause_of(uf.Simulator(uf.Frame(uf.FBMC()))(2, 25).samples, uf.Frame(uf.OFDM(), 44))


def test_the_key_at_fault_is_among_those_named_for_a_search():
    air = Format()
    samples = air.recording(map(air.signal, air.grids(3)))
    assert "swap_iq" in cause_of(samples.conj(), air.frame, sync=True)
    assert "max_cfo" in cause_of(air.shifted(samples, 14.2), air.frame, sync=True)
    assert "waveform" in cause_of(samples, uf.Frame(uf.OFDM(64, 16), 10), sync=True)


def test_failures_are_counted_over_all_batches():
    air = Format(symbols=20)
    samples = air.aligned(air.grids(4))
    noise = air.heard(0 * samples, snr_db=0)
    samples[[0, 3]], samples[2, :, 1500:] = noise[[0, 3]], noise[2, :, 1500:]
    counted = r"3 of 4 .*: in 2 frame\(s\) the payload does not fit .*; in 1 frame\(s\) .* in some symbols"
    with pytest.warns(uf.UnfoldedWarning, match=counted):
        assert uf.decode(samples, air.frame, batch_values=1).trusted.tolist() == [False, True, False, False]


def test_a_frame_without_pilots_is_told_so():
    frame = uf.Frame(uf.OFDM(), 12, pilots="none")
    assert "without pilots" in cause_of(uf.Simulator(frame)(1, 30).samples, frame, receiver="blind")
