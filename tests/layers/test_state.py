"""Building a state by position."""

import dataclasses

import pytest
import torch

import unfolded as uf
from unfolded.layers import State
from unfolded.layers.static.taps import StaticTaps
from unfolded.tensors import map_tensors

START = State.start(uf.Frame(uf.OFDM(8, 2), 4), torch.ones(3, 2, 8, 4, dtype=torch.complex64))
LEADING = [getattr(START, field.name) for field in dataclasses.fields(State)[:15]]
RELEASED = {
    "taps": torch.rand(3, 2, 1, 5),
    "cfo": torch.rand(3),
    "phase": torch.rand(3, 4),
    "sent": torch.rand(3, 1, 64),
    "unknown": torch.rand(3, 1, 64),
    "received": torch.rand(3, 2, 64),
    "response": torch.rand(3, 2, 1, 64),
    "residual": torch.rand(3, 2, 64),
}
FIELDS = {
    "least_noise": torch.rand(3),
    "model": StaticTaps(RELEASED["taps"]),
    "cfo": torch.rand(3),
    "user_cfo": torch.rand(3, 1),
    "phase": torch.rand(3, 4),
    "jumps": torch.rand(3, 4),
    "clock_ppm": torch.rand(3),
    "image": torch.rand(3, 2),
    "prior": torch.rand(3, 1, 8, 4, 2),
}


@pytest.mark.parametrize("order", [RELEASED, FIELDS], ids=["released", "fields"])
def test_both_orders_are_understood_whichever_arguments_are_given(order):
    for stop in range(1, len(order) + 1):
        for first in range(stop):
            given = {name: order[name] if place >= first else None for place, name in enumerate(list(order)[:stop])}
            state = State(*LEADING, *given.values())
            assert all(getattr(state, name) is given.get(name) for name in order)


def test_keywords_may_follow_but_not_repeat():
    state = State(*LEADING, RELEASED["taps"], least_noise=FIELDS["least_noise"])
    assert state.taps is RELEASED["taps"] and state.least_noise is FIELDS["least_noise"]
    with pytest.raises(TypeError, match="taps"):
        State(*LEADING, RELEASED["taps"], taps=RELEASED["taps"])


def test_a_state_built_by_position_is_traced_and_mapped():
    def doubled(taps, cfo, noise):
        state = State(*LEADING, taps, cfo, least_noise=noise)
        other = State(*LEADING, noise, None, cfo)
        state = state.replace(cfo=state.cfo + other.cfo)
        return state.taps * 2, state.cfo, state.least_noise + other.least_noise

    given = RELEASED["taps"], RELEASED["cfo"], FIELDS["least_noise"]
    found = torch.compile(doubled, fullgraph=True, backend="eager")(*given)
    torch.testing.assert_close(found, tuple(2 * values for values in given))
    mapped = map_tensors(torch.neg, State(*LEADING, *given[:2], least_noise=given[2]))
    torch.testing.assert_close((mapped.taps, mapped.cfo, mapped.least_noise), tuple(-values for values in given))


def test_a_model_that_overrides_a_released_name_is_heeded():
    class Halved(StaticTaps):
        def credence(self):
            return super().credence() / 2

    model = Halved(RELEASED["taps"])
    assert model.reliability_weight() == model.credence() == 0.5 and not model.moves
