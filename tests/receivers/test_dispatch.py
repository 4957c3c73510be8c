"""`ALS(model=...)` and the network's own classes build the same receivers."""

import copy
import pickle

import pytest
import torch

import unfolded as uf

FRAME = uf.Frame(uf.OFDM(16, 4), 8, pilots="scattered")


class Counting(uf.ALS):
    def __init__(self, frame, model):
        super().__init__(frame, 2, model=model, learnable=True, tolerance=0.3 * (model == "adaptive"))
        self.calls = 0

    def solve(self, *arguments):
        self.calls += 1
        return super().solve(*arguments)


@pytest.mark.parametrize(("model", "kind"), [("net", uf.Network), ("adaptive", uf.Adaptive)])
@torch.no_grad()
def test_als_and_a_users_subclass_of_it_still_build_the_network(model, kind):
    samples = uf.Simulator(FRAME, "peda", speed_kmh=100)(2, 20).samples
    expected, own = kind(FRAME, 2)(samples), Counting(FRAME, model)
    plain = uf.ALS(FRAME, 2, model=model, learnable=True, tolerance=own.tolerance)
    assert type(plain) is kind and type(uf.make_receiver(f"unfolded_{model}", FRAME)) is kind
    assert plain(samples).llr.equal(expected.llr) and type(plain)(FRAME, **plain.options).options == plain.options
    for receiver in (copy.deepcopy(own), pickle.loads(pickle.dumps(own)), own):
        estimate = receiver(samples)
        assert isinstance(receiver, Counting) and receiver.calls == 1 and estimate.llr.equal(expected.llr)
        assert (estimate.one_tap is None) == (model == "net")
    assert type(own)(FRAME, model)(samples).llr.equal(expected.llr)


def test_als_keeps_its_own_defaults_and_a_preset_takes_another_model():
    plain = uf.ALS(FRAME, model="adaptive")
    assert (len(plain.layers), plain.tolerance, list(plain.parameters())) == (5, 0, [])
    other = uf.make_receiver("unfolded_adaptive", FRAME, model="net")
    assert (type(other), len(other.layers), other.tolerance) == (uf.Network, 32, 0.3)
