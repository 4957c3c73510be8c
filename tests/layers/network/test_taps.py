import dataclasses

import pytest

import unfolded as uf
from unfolded.layers import State
from unfolded.layers.network import PilotFit, TapEstimator
from unfolded.layers.network.taps import RELEASED_FIELDS


@pytest.fixture(scope="module")
def model():
    frame = uf.Frame(uf.OFDM(8, 2), 6)
    grid = frame.waveform.demodulate(uf.Simulator(frame)(1, 20).samples, frame.symbols)
    return PilotFit(TapEstimator(frame, 8))(State.start(frame, grid)).model


@pytest.mark.parametrize(("released", "field"), RELEASED_FIELDS.items())
def test_a_released_field_name_is_read_and_replaced(model, released, field):
    values = model.level.clone()
    changed = dataclasses.replace(model, **{released: values})
    assert getattr(changed, field) is values and getattr(changed, released) is values
