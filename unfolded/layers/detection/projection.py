"""Projection onto the constellation."""

import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError
from unfolded.layers.algebra import diagonal, identity
from unfolded.layers.detection.joint import detector_of
from unfolded.layers.detection.plugin import decided_by_detector
from unfolded.layers.parameters import Bounded, blend, correction, step_size
from unfolded.layers.state import State
from unfolded.link import Frame
from unfolded.tensors import power

INITIAL_DAMPING = 0.02  # a learnable value needs a start inside its range


class Projection(nn.Module):
    """Decide each symbol, with the pilots clamped to their known values. Unknown points get a linear estimate.

        d ← (1 − damping)·decide(d + step·(d̂ − d)) + damping·d

    Args:
        softness: 0 takes the nearest symbol, as the paper does. Otherwise the posterior mean is taken, with the
            error's variance times this factor, under the state's `prior` if it has one.
        step: how far to go from the last decisions towards the new estimate before projecting.
        damping: the share of the last decisions that is kept.
    """

    def __init__(self, softness: float = 0.0, step: float = 1.0, damping: float = 0.0, learnable: bool = False) -> None:
        super().__init__()
        self.softness = correction(learnable, softness) if softness else None
        self.step = step_size(step, learnable)
        self.damping = Bounded("damping", damping, 0, 0.9, learnable)

    def forward(self, state: State) -> State:
        if state.detected is not None:
            return decided_by_detector(state)
        frame, renewal = state.frame, 1 - self.damping()
        last = frame.without_pilots(state.symbols)
        target = blend(last, state.equalized, self.step())
        gain = self._gain(state)
        target = target if gain is None else target / gain
        if self.softness is None:
            symbols, variance = frame.constellation.decide(target), None
            if frame.has_unknown:
                symbols = torch.where(frame.unknown_weight(like=symbols) > 0, state.equalized, symbols)
        else:
            spread = self.softness() * state.equalized_variance
            spread = spread if gain is None else spread / gain
            symbols, variance = frame.constellation.posterior(target, spread, state.prior)
            symbols, variance = frame.with_unknown(symbols, variance, state.equalized, state.equalized_variance)
            earlier = state.symbol_variance
            if earlier is None:
                earlier = frame.constellation.energy * frame.data_weight(like=variance)
            variance = blend(earlier, variance * frame.data_weight(like=variance), renewal)
        symbols = blend(last, symbols, renewal)
        return state.replace(symbols=frame.with_pilots(symbols, symbols), symbol_variance=variance)

    def _gain(self, state: State) -> Tensor | None:
        """What the step scales the symbols by, as unsure decisions fall short of them and the first are zero.

        Two levels do not mind it, but it would move the outer ones of a dense constellation into the next cell.
        """
        constellation, step = state.frame.constellation, self.step()
        if constellation.axis_bits == 1 or (isinstance(step, float) and step == 1):
            return None
        if state.symbol_variance is None:
            return 1 + (step - 1) * (power(state.frame.without_pilots(state.symbols)) == 0).to(state.noise.dtype)
        return 1 + (step - 1) * (state.symbol_variance / state.frame.payload_energy).clamp_max(1)


class JointProjection(nn.Module):
    """d = E[x | received] of all streams together, from the state's `joint` likelihood, and its error's covariance.

    It has no damping, which would put errors into the strong directions of the channel, where there are none.

    Args:
        softness: a factor on the noise.
    """

    def __init__(self, softness: float = 1.0, learnable: bool = False) -> None:
        super().__init__()
        self.softness = correction(learnable, softness)

    def forward(self, state: State) -> State:
        if state.detected is not None:
            return decided_by_detector(state)
        frame, joint = state.frame, state.joint_likelihood()
        if joint is None:
            raise UnfoldedError("JointProjection needs several streams and a symbol update with joint=True")
        mean, covariance = detector_of(frame.constellation).posterior(joint.widened(self.softness()), state.prior)
        variance = diagonal(covariance).clamp_min(0)
        mean, variance = frame.with_unknown(mean, variance, state.equalized, state.equalized_variance)
        variance, own = variance * frame.data_weight(like=variance), identity(covariance)
        between = (1 - own) * frame.amplitude**2 * frame.payload_weight(like=variance)
        covariance = covariance * between + own * variance[:, None]
        return state.replace(symbols=frame.with_pilots(mean, mean), symbol_variance=variance, covariance=covariance)


def soft_projection(frame: Frame, learnable: bool = False) -> nn.Module:
    """The posterior mean, after a symbol update with `joint`."""
    if frame.tx > 1:
        return JointProjection(learnable=learnable)
    return Projection(softness=1.0, damping=INITIAL_DAMPING * learnable, learnable=learnable)
