"""Early exit against stacks of a fixed depth."""

import pytest
import torch

import unfolded as uf

FRAME = uf.Frame(uf.FBMC(16), 24)
SAMPLES = uf.Simulator(FRAME, "veha").double()(48, [0, 20]).samples


@pytest.mark.parametrize("run", [None, lambda stage, *arguments: stage(*arguments)], ids=["leaving", "masked"])
def test_each_frame_has_the_result_of_the_first_layer_that_left_its_channel_alone(run):
    receiver = uf.ALS(FRAME, 12, tolerance=1e-4)
    estimate = receiver.solve(SAMPLES, None, run) if run else receiver.solve(SAMPLES, None)
    every = receiver.trace(SAMPLES)
    channels = torch.stack([one.channel.flatten(1) for one in every])
    settled = channels.diff(dim=0).norm(dim=2) <= 1e-4 * channels[:-1].norm(dim=2)
    settled[-1] = True
    depths = settled.int().argmax(0) + 1
    assert estimate.iterations.equal(depths) and len(depths.unique()) > 5
    torch.testing.assert_close(estimate.llr, torch.stack([one.llr for one in every])[depths, torch.arange(48)])


def test_frames_that_have_left_cost_little_more():
    receiver, sizes = uf.ALS(FRAME, 20, tied=True, tolerance=1e-4), []
    receiver.layers[0].register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0].grid)))
    needed = receiver.solve(SAMPLES, None).iterations.sum()
    assert needed <= sum(sizes) < 1.25 * needed
