"""The paper's Appendix C: least squares that allows for the colour of the noise on the grid.

To fit y ≈ Xθ under the covariance B = B̄ + λI, let P take away the plain least-squares fit, and solve
(PB̄P + λI)u = Py. The weighted fit to y is then the plain fit to y − B̄u. So one run of conjugate gradients serves
for `eq:Hiter_wls` and one for `eq:c`, and B̄ is only ever applied, never inverted.
"""

import numpy as np
import torch
from torch import Tensor, nn

from unfolded.errors import UnfoldedError, check_count, check_number
from unfolded.layers.algebra import correlate, invert, loaded, multiply
from unfolded.layers.one_tap.channel import ChannelFit
from unfolded.layers.one_tap.symbols import Combining, Detection
from unfolded.layers.state import State
from unfolded.linalg import Operator, conjugate_gradients
from unfolded.link import Frame
from unfolded.link.propagation import mix
from unfolded.tensors import constant, power
from unfolded.waveforms.learnable import rebuilt_before

LEAST_LOADING = 0.1
MISMATCH = 8  # the model's error is a bias, which does not average out as noise of the same power would
STEPS = 6
WHITE = 1e-9  # the spread of B̄'s eigenvalues, over their mean, below which there is nothing to weight


@rebuilt_before("denoise")
class NoiseColour(nn.Module):
    """B̄ as an operator on grids, and the solver that uses it.

    Args:
        loading: λ, relative to B̄'s diagonal. It stands for the error of the one-tap model, which would otherwise
            be trusted most where B̄ is singular, as for OQAM. By default each frame takes its own: a small floor
            plus a term that grows with the SNR and with the channel's change from one subcarrier to the next.
        steps: of conjugate gradients.
        circulant: apply B̄ by a two-dimensional FFT, `eq:Bfact`. By default this is done where B̄ is block Toeplitz
            with circulant blocks. It wraps round the frame's ends, except for GFDM, where it is exact.
    """

    def __init__(
        self, frame: Frame, loading: float | None = None, steps: int = STEPS, circulant: bool | None = None
    ) -> None:
        super().__init__()
        if loading is not None:
            check_number("loading", loading, 1e-6)
        check_count("steps", steps)
        self.frame, self.loading, self.steps = frame, loading, steps
        self._eigenvalues = _circulant_eigenvalues(frame)
        if circulant and self._eigenvalues is None:
            raise UnfoldedError(
                f"the noise of this {type(frame.waveform).__name__} is not block circulant, which takes "
                "subcarriers = fft_size = hop: leave circulant out"
            )
        self.circulant = self._eigenvalues is not None and circulant is not False
        self.white = self._eigenvalues is not None and np.ptp(self._eigenvalues) < WHITE * self._eigenvalues.mean()

    def forward(self, grid: Tensor) -> Tensor:
        """B̄ times [..., subcarrier, symbol]."""
        if not self.circulant:
            return self.frame.waveform.noise_covariance(grid)
        spectrum = self._spectrum(like=grid)
        blocks = torch.fft.fft2(grid.unflatten(-1, (-1, spectrum.shape[-1])), dim=(-3, -1))
        return torch.fft.ifft2(blocks * spectrum[:, None], dim=(-3, -1)).flatten(-2)

    def denoise(self, state: State, fit: Operator) -> Tensor:
        """The state's grid less the noise that the residual of `fit` predicts."""
        grid = state.grid
        if self.white:
            return grid
        active, loading = self.frame.active_weight(like=grid)[:, None], self._loading(state)

        def system(direction: Tensor) -> Tensor:
            coloured = self(direction)
            return (coloured - fit(coloured)) * active + loading * direction

        return grid - self(conjugate_gradients(system, (grid - fit(grid)) * active, self.steps))

    def _loading(self, state: State) -> Tensor | float:
        gain = self.frame.waveform.noise_gain
        if self.loading is not None:
            return self.loading * gain
        active = self.frame.active_weight(like=state.channel)
        pairs = active[1:] * active[:-1]
        steps = (power(state.channel.diff()) * pairs).sum((1, 2, 3), keepdim=True)
        change = steps / (state.channel.shape[1] * pairs.sum().clamp_min(1))
        return LEAST_LOADING * gain + MISMATCH * change / state.noise[:, None, None, None]

    @constant
    def _spectrum(self) -> np.ndarray:
        return np.asarray(self._eigenvalues)


class WeightedCombining(nn.Module):
    """`eq:c`: Ĉ = argmin ‖Y − H·C‖² in the norm of B⁻¹. A plain pass comes first, for the noise level."""

    def __init__(self, colour: NoiseColour) -> None:
        super().__init__()
        self.colour, self.plain, self.detection = colour, Combining(), Detection()

    def forward(self, state: State) -> State:
        state = self.detection(self.plain(state))

        def fit(grid: Tensor) -> Tensor:
            return mix(state.channel[..., None], self.plain(state.replace(grid=grid)).combined)

        return self.plain(state.replace(grid=self.colour.denoise(state, fit))).replace(grid=state.grid)


class WeightedFit(nn.Module):
    """`eq:Hiter_wls`: H = argmin ‖Y − H·C‖² in the norm of B⁻¹."""

    def __init__(self, colour: NoiseColour) -> None:
        super().__init__()
        self.colour, self.plain = colour, ChannelFit()

    def forward(self, state: State) -> State:
        virtual = state.virtual
        inverse = invert(loaded(correlate(virtual, virtual)))

        def fit(grid: Tensor) -> Tensor:
            return mix(multiply(correlate(grid, virtual), inverse)[..., None], virtual)

        return self.plain(state.replace(grid=self.colour.denoise(state, fit))).replace(grid=state.grid)


def _circulant_eigenvalues(frame: Frame) -> np.ndarray | None:
    """Λ as [subcarrier, period], or None unless a shift of the noise along either axis leaves B̄ as it is.

    The period is the waveform's block if it has blocks, and else the frame.
    """
    waveform = frame.waveform
    period = waveform.block if waveform.block > 1 else frame.symbols
    columns = period if waveform.block > 1 else period * -(-64 // period)  # room for the whole pulse
    points = [(0, columns // 2), (1, columns // 2), (0, (columns // 2 + 1) % columns), (-1, columns // 2 - 1)]
    impulses = torch.zeros(len(points), waveform.subcarriers, columns, dtype=torch.float64, device="cpu")
    for impulse, point in zip(impulses, points, strict=True):
        impulse[point] = 1
    responses = waveform.noise_covariance(impulses).numpy()
    kernels = [np.roll(response, (-m, -n), (0, 1)) for response, (m, n) in zip(responses, points, strict=True)]
    if not np.allclose(kernels, kernels[0], rtol=0, atol=1e-9 * waveform.noise_gain):
        return None
    return np.fft.fft2(kernels[0].reshape(waveform.subcarriers, -1, period).sum(1)).real
