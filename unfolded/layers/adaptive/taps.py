"""Moving taps with all that a frame has shown of their statistics."""

from dataclasses import dataclass

from torch import Tensor

from unfolded.layers.moving import MovingTaps

RELAPSE = 3.0


@dataclass(frozen=True)
class AdaptiveTaps(MovingTaps):
    """Each transmit antenna has a prior of its own, which its links to all receive antennas share."""

    profile: Tensor  # the power at each fractional delay, [batch, tx, delay]
    support: Tensor  # one from the first tap to the last, [batch, tx, tap]
    hunch: Tensor  # the log-prior of each Doppler shift, from the grid's power alone: [batch, 1, shift]
    chances: Tensor  # their posterior, [batch, tx, shift]
    variance: Tensor  # of the error of a link's response, [batch, tx, subcarrier, symbol]
    surprise: Tensor  # the error that the symbols show over that variance, [batch, tx, 1, symbol]
    admitted: Tensor  # how far each point counts in the fit, [batch, 1, subcarrier, symbol]
    level: Tensor  # the power received at an antenna, [batch, 1, 1, symbol]
    motion: Tensor  # [batch], what `unrest` returns
    misfit: Tensor  # [batch], the power that the last fit found unexplained; infinite until all is admitted
    least_misfit: Tensor  # [batch], of all the fits so far

    def uncertainty(self) -> Tensor:
        return self.variance.sum(1, keepdim=True)

    def error_variance(self) -> Tensor:
        return self.variance * self.surprise

    def credence(self) -> Tensor:
        return self.admitted

    def relapsed(self) -> Tensor:
        return self.misfit.isfinite() & (self.misfit > RELAPSE * self.least_misfit)

    def unrest(self) -> Tensor:
        return self.motion
