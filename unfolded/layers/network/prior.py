"""Empirical Bayes: the taps' next PDP and Doppler spectrum from their posterior, and their shrinkage to few paths."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded.layers.network.doppler import DopplerPrior
from unfolded.layers.network.taps import AdaptiveTaps
from unfolded.layers.parameters import Bounded, correction
from unfolded.linalg import inverse_root
from unfolded.tensors import energy

MOST_POWER = 20.0  # of a tap, over that of the whole grid
DAMPING = 0.3  # of the Doppler spectrum, which would else swing between too narrow with a high p, and too wide
BLOCK = 32  # taps that are shrunk together, which keeps the cost linear


class DelayProfile(nn.Module):
    """MacKay's rule of sparse Bayesian learning for the power of each tap (Tipping, JMLR 2001):

        p ← q^tilt·⟨p·Σₖ|z|²⟩ / (sparsity·κ^dispersion_weight·⟨Σₖγ⟩) + floor·√q·ν

    z are the coefficients in units of their prior, and γ = 1 − their posterior variance.
    ⟨·⟩ adds `pooling` times the two next taps. The plausibility q decides between delays that the pilots alias.
    ν is the noise on a tap, so a path that was missed can come back. Weights that are too cautious overrate ν, and
    would shrink real paths. The dispersion κ ≤ 1 corrects that: it is the mean of Σₖ|z|²/Σₖγ on the empty taps.
    """

    def __init__(self, learnable: bool, of_pilots: bool) -> None:
        super().__init__()
        self.sparsity = Bounded("sparsity", 1.15, 0.25, 4, learnable)
        self.pooling = Bounded("pooling", 0.06 if of_pilots else 0.02, 1e-4, 1, learnable)
        self.tilt = Bounded("tilt", 0.3 if of_pilots else 0.03, 0.003, 1, learnable)
        self.floor = Bounded("floor", 0.02, 1e-3, 2, learnable)
        self.significance = Bounded("significance", 2.5, 0.7, 8, learnable)
        # Pilots alias the taps, so that few are empty.
        self.dispersion_weight = None if of_pilots else Bounded("dispersion weight", 0.95, 0, 1.3, learnable)

    def widened(self, model: AdaptiveTaps, gradient: Tensor, strengths: Tensor, occupied: float) -> Tensor:
        """p before a refit, with the power that the likelihood's gradient g shows to be missing, by moments:

        p ← p + q^(3·tilt)·max(Σₖ |g|² − significance·Σₖ μ, 0)/Σₖ μ², for the information μ of each function.
        """
        excess = energy(gradient, 1, 3).unsqueeze(2) / model.chains.count - strengths.sum(2, True) * self.significance()
        missing = excess.relu() * occupied / (strengths.square().sum(2, True) + 1)
        return torch.addcmul(model.profile, missing, model.plausibility ** (3 * self.tilt())).clamp_max(MOST_POWER)

    def forward(self, model: AdaptiveTaps, energies: Tensor, determined: Tensor, noise: Tensor) -> Tensor:
        """From Σₖ|z|² and Σₖγ to p, all [batch, tx, 1, tap]."""
        if self.dispersion_weight is not None:
            empty = noise / (noise + model.profile)
            dispersion = (((energies / determined).clamp_max(4) * empty).sum(-1, True) + 2) / (empty.sum(-1, True) + 2)
            energies = energies / dispersion.clamp_max(1) ** self.dispersion_weight()
        sums, plausible = torch.stack([energies * model.profile, determined]), model.plausibility
        found, dof = sums + (sums.roll(1, -1) + sums.roll(-1, -1)) * self.pooling()
        profile = found / (dof * self.sparsity()) * plausible ** self.tilt()
        return torch.addcmul(profile, noise * self.floor(), plausible.sqrt()).clamp_max(MOST_POWER)


class DopplerLogPrior(nn.Module):
    """The log-prior of each Doppler shift: blind_weight times that from the grid's power, plus margin·log shift."""

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.blind_weight, self.margin = correction(learnable, 0.3), Bounded("Doppler margin", -0.3, -4, 4, learnable)

    def forward(self, prior: DopplerPrior, blind: Tensor) -> Tensor:
        return self.blind_weight() * blind + self.margin() * prior.log_shifts(like=blind)


class DopplerPosterior(nn.Module):
    """The probabilities π of the Doppler shifts, from each atom's leave-one-out likelihood (Tipping and Faul, 2003).

    Without its own prior an atom is seen as z/γ, in noise of the variance (1 − γ)/γ. Shift j would give it the
    variance ρⱼ in place of one. With d = 1 − γ + γ·ρⱼ,

        log πⱼ = log-prior − evidence_weight·(independent antennas)·Σ (|z|²/(γ·d) + log d)

    The last layer's π keeps the share `DAMPING`.
    """

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.evidence_weight, self.belief = correction(learnable, 0.4), DopplerLogPrior(learnable)

    def forward(
        self, model: AdaptiveTaps, seen: Tensor, energies: Tensor, determined: Tensor, growth: Tensor
    ) -> Tensor:
        """`seen` is G·T, the Gram matrix times the functions' factor. `growth` corrects each tap's power."""
        variances = model.basis.variances(seen)
        ratios = (variances / (variances @ model.doppler_posterior.unsqueeze(-1))).to(energies.dtype).unsqueeze(-1)
        spread = torch.addcmul((1 - determined + 1e-12).unsqueeze(3), (determined * growth).unsqueeze(3), ratios)
        misfit = torch.addcdiv(spread.log(), (energies / determined).unsqueeze(3), spread).sum((2, 4))
        independent = model.chains.independent * self.evidence_weight()
        scores = self.belief(model.basis, model.blind_prior) - misfit * independent
        damped = scores.double().softmax(-1).lerp(model.doppler_posterior, DAMPING)
        return damped.clamp_min(1e-14)  # less would breed subnormal numbers, which are slow


class PathSubspace(nn.Module):
    """Singular value shrinkage of the matrix of taps by antennas and functions of time, with no SVD.

    Each path puts one real vector on the taps, so that matrix u has no higher rank than there are paths. In C = u·uᵀ,
    unit noise has eigenvalues up to the Marchenko-Pastur edge λ = (√rows + √columns)²/2. The update is

        u ← (I − 3M² + 2M³)·u,  M = (I + C/(threshold·λ))⁻¹

    which is a smooth step in each singular value. Rows and columns count as far as the data determine them.
    """

    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.threshold = Bounded("subspace threshold", 0.4, 0.02, 2, learnable)

    def forward(self, values: Tensor, strengths: Tensor, determined: Tensor, antennas: Tensor) -> Tensor:
        """`values` is [batch, rx, tx, function, tap], and the noise on it has the variance 1/`strengths`."""
        (batch, rx, tx, functions, span), size = values.shape, min(BLOCK, values.shape[4])
        blocks = torch.view_as_real(pad(values, (0, -span % size))).unflatten(4, (-1, size))
        rows = blocks.permute(0, 2, 4, 5, 1, 6, 3).flatten(4, 5)
        gram = (rows * strengths.mT[:, :, None, None].double()).flatten(4) @ rows.flatten(4).mT.double()
        dof = pad(determined.sum(2), (0, -span % size)).unflatten(2, (-1, size)).unsqueeze(-1)
        most = dof.amax(3, keepdim=True) + 0.5
        edge = ((2 * antennas.unsqueeze(1) * most).sqrt() + (dof.sum(3, keepdim=True) / most + 1).sqrt()).square()
        eye = torch.eye(size, dtype=gram.dtype, device=gram.device)
        root = inverse_root(eye + gram / (edge * (self.threshold() / 2)))
        inverse = (root.mT @ root).to(rows.dtype)
        kept = rows.flatten(4) + inverse @ inverse @ (2 * inverse - 3 * eye.to(rows.dtype)) @ rows.flatten(4)
        kept = kept.view(batch, tx, -1, rx, 2, functions)[:, :, :span].permute(0, 3, 1, 5, 2, 4)
        return torch.view_as_complex(kept.contiguous())
