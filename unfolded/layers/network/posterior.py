"""The Gaussian posterior of the taps of all streams: Bayesian linear regression, by conjugate gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded.layers.algebra import across, identity
from unfolded.layers.network.delays import Delays
from unfolded.layers.whitening import Whitening
from unfolded.linalg import Operator, cholesky, conjugate_steps, forward_substitute, inverse_root
from unfolded.link.propagation import mix
from unfolded.tensors import energy

ATOMS = 32  # for each stream, in the block that is solved directly
FUNCTIONS = 10  # of time, among which those are chosen
STEPS = 3  # of conjugate gradients. Each refit goes on from the last one's result.


class Weights(NamedTuple):
    """How each point counts, [batch, 1 or tx, subcarrier, symbol]. Pilots need the first three alone."""

    weight: Tensor  # w
    information: Tensor  # w·W − F over W, as one number for all directions
    stiffness: Tensor  # what the errors of the decisions x add to w·|x|²
    hidden: Tensor | None = None  # H·V, for the covariance V of those errors
    following: tuple[Tensor, Tensor] | None = None  # F/w as a product, [batch, rx, tx, …] by [batch, tx, rx, …]


class Likelihood(NamedTuple):
    """The model y = B·Σ H(m, n)·x + noise, with H(m, n) = Σ c(k, l)·φₖ(n)·exp(−j2π·m·l/P), at these weights."""

    delays: Delays
    functions: Tensor  # φ, complex [batch, 1, tx, function, symbol]
    regressors: Tensor  # x, [batch, tx, subcarrier, symbol]
    weighted: Tensor  # w·x*, [batch, 1, tx, subcarrier, symbol]
    weights: Weights
    colour: Tensor  # B, [batch, rx, rx]: from the whitened antennas to the real ones
    whitening: Whitening
    picked: Operator  # takes the symbols that these tensors hold out of the whole frame's

    def gradient(self, residual: Tensor) -> Tensor:
        """In c, [batch, rx, tx, function, tap], from w·W·(e·xᴴ − H·V) at each point."""
        products, hidden = residual.unsqueeze(2) * self.weighted, self.weights.hidden
        if hidden is not None:
            products = torch.addcmul(products, hidden, self.weights.weight.unsqueeze(1), value=-1)
        return across(self.colour.mH, self._to_taps(self.whitening(products)))

    def curvature(self, change: Tensor) -> Tensor:
        """What this change of c takes off the gradient: (w·W − F)·ΔH·x·xᴴ + stiffness·ΔH at each point."""
        response, following = self.delays.to_subcarriers(change).mT @ self.functions, self.weights.following
        received = across(self.colour, mix(response, self.regressors))
        seen = self.whitening(received.unsqueeze(2))
        if following is not None:
            seen = seen - mix(following[0], mix(following[1], received)).unsqueeze(2)
        stiff = response * self.weights.stiffness.unsqueeze(1)
        return self._to_taps(torch.addcmul(stiff, across(self.colour.mH, seen), self.weighted))

    def _to_taps(self, products: Tensor) -> Tensor:
        return self.delays.to_taps((products @ self.functions.mT).mT)


class Posterior(NamedTuple):
    """The posterior of the atoms z: the coefficients, scaled so that their prior is CN(0, 1)."""

    change: Tensor  # of √p·z, [batch, rx, tx, function, tap]
    energies: Tensor  # Σ|z|² over the antennas, [batch, tx, function, tap]
    determined: Tensor  # γ = 1 − the variance of z, the same shape
    variance: Tensor  # of a link's response, [batch, tx, subcarrier, symbol]


def principal_functions(covariance: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
    """T and T⁻¹, with T·Tᵀ = R and Tᵀ·G·T near a diagonal. The best observed function comes first.

    T = L·Q for R = L·Lᵀ, where Q is one step of the QR algorithm on Lᵀ·G·L, in its form by Cholesky factors. It
    only helps the preconditioner, as any orthogonal Q leaves the prior exact.
    """
    eye, root = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device), cholesky(covariance)
    trace = (covariance * gram).sum((-2, -1), keepdim=True)
    factor = cholesky(torch.addcmul(root.mT @ gram @ root, eye, trace + 1, value=1e-11))
    turn = forward_substitute(cholesky(factor.mT @ factor), factor.mT)
    return root @ turn.mT, turn @ forward_substitute(root, eye)


class Regression:
    """Solves (I + AᴴWA)·Δz = AᴴW·e − z, where A takes the atoms z = c/√p to the grid as the `Likelihood` does.

    An atom z(k, l) is one function of one tap of one stream. The preconditioner is the exact inverse on the atoms with
    the highest SNR, which all antennas share, and the diagonal on the others. So where few atoms are above the noise,
    one step gives the posterior itself, and where many are, the cost stays linear in the size of the frame.

    Args:
        functions: φ on the whole frame, in double precision: [batch, tx, function, symbol].
        profile: p, [batch, tx, 1, tap].
        snr: the diagonal of AᴴWA, [batch, tx, function, tap].
    """

    def __init__(self, likelihood: Likelihood, functions: Tensor, profile: Tensor, snr: Tensor) -> None:
        self._delays = delays = likelihood.delays
        self._likelihood, self._functions = likelihood, functions
        self._profile, self._snr = profile, snr
        self._diagonal = (1 + snr / delays.occupied).reciprocal()  # neighbouring taps share a band with guards
        (_, tx, size, span), kept = snr.shape, min(FUNCTIONS, snr.shape[2])
        chosen, leading = snr[:, :, :kept].flatten(1).topk(tx * min(ATOMS, kept * span)).indices, functions[:, :, :kept]
        self._places, taps, rows, columns = delays.atom_indices(tx, kept, size, like=snr)[:, chosen]
        lags = (taps[:, :, None] + (tx * span - taps[:, None])) % span
        self._entries = (rows[:, :, None] + columns[:, None] + lags).flatten(1)
        self._products = (leading[:, :, None, :, None] * leading[:, None, :, None]).flatten(3, 4)
        deviation = profile.flatten(1).gather(1, taps).double().sqrt()
        self._deviations = deviation[:, :, None] * deviation[:, None]
        eye = torch.eye(chosen.shape[1], dtype=functions.dtype, device=snr.device)
        root = inverse_root(self._gram() * self._deviations + eye)
        self._covariance = root.mH @ root

    def solve(self, start: Tensor, gradient: Tensor) -> Posterior:
        """From the coefficients `start`, at which the likelihood has this gradient."""
        scale = self._profile.sqrt().unsqueeze(1)
        start = start / scale

        def normal(atoms: Tensor) -> Tensor:
            return atoms + self._likelihood.curvature(atoms * scale) * scale

        change, remainder = conjugate_steps(normal, gradient * scale - start, STEPS, self._precondition)
        # One more step on the diagonal makes the weakest atoms exact, and those tell whether the prior should widen.
        atoms = start + change + remainder * self._diagonal.unsqueeze(1)
        energies = energy(atoms, 1)
        block = (1 - self._covariance.real.diagonal(0, 1, 2)).to(energies.dtype)
        determined = (self._snr * self._diagonal).flatten(1).scatter(1, self._places, block).clamp_min(1e-12)
        return Posterior(change * scale, energies, determined.view_as(energies), self._variance())

    def _gram(self) -> Tensor:
        """The chosen atoms' part of AᴴWA at unit power. It is Toeplitz in the delay, so one FFT gives every entry."""
        _, _, regressors, _, weights, _, _, picked = self._likelihood
        regressors = regressors.to(torch.complex128)
        pairs = (regressors.conj() * weights.information).unsqueeze(2) * regressors.unsqueeze(1)
        pairs = torch.addcmul(pairs, identity(pairs), weights.stiffness.unsqueeze(1))
        table = picked(self._products) @ torch.view_as_real(self._delays.to_taps(pairs.mT)).flatten(-2)
        entries = torch.view_as_complex(table.view(table.shape[0], -1, 2)).gather(1, self._entries)
        return entries.view_as(self._deviations)

    def _precondition(self, values: Tensor) -> Tensor:
        places = self._places.unsqueeze(1).expand(-1, values.shape[1], -1)
        block = values.flatten(2).gather(2, places).to(torch.complex128) @ self._covariance.mT
        scaled = (values * self._diagonal.unsqueeze(1)).flatten(2)
        return scaled.scatter(2, places, block.to(values.dtype)).view_as(values)

    def _variance(self) -> Tensor:
        """aᴴ·C·a for the atoms' values a at each point: the adjoint of `_gram`, and the other atoms' mean."""
        (batch, tx, _, span), products = self._snr.shape, self._products.flatten(1, 2)[:, :: self._snr.shape[1] + 1]
        covariance = (self._covariance * self._deviations).flatten(1)
        table = covariance.new_zeros(batch, tx * tx * products.shape[2] * span).scatter_add(
            1, self._entries, covariance
        )
        block = self._delays.to_subcarriers(table.view(batch, tx * tx, -1, span)[:, :: tx + 1]).real.mT @ products
        others = (self._diagonal * self._profile).flatten(1).scatter(1, self._places, 0.0).view_as(self._snr)
        variance = block + others.sum(-1).double().unsqueeze(2) @ self._functions.square()
        return variance.to(others.dtype).clamp_min(1e-12)
