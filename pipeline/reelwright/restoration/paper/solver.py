"""Equation 13 of Fulari et al. on patches, solved by FISTA or by its unrolled, learned form.

Patches are rows of n = 32 × 32 pixels. `own` is the picture Ĩ_k, and `other` its aligned neighbour.
The additive term Ψθ_a is left out, as in the paper's section 4.2.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

PATCH = 32
LAYERS = 50
# λ, in units: a difference below this is not dirt. LFISTA's training starts from it.
SPARSITY = 0.02
# Cosines along each side of a patch in plain FISTA's basis, so that K = 9.
FISTA_FREQUENCIES = 3
# In units. Keeps the ratio of two blacks finite.
BLACK = 0.002


class Solution(NamedTuple):
    """WΘ."""

    gain: Tensor
    """Ψθ_m, (..., n)."""
    dirt: Tensor
    """Δ_kj, (..., n)."""


def cosine_basis(frequencies: int = PATCH) -> Tensor:
    """Ψ, (n, frequencies²): the lowest orthonormal 2-D cosines."""
    angles = torch.outer(torch.arange(PATCH).double() + 0.5, torch.arange(frequencies)) * (math.pi / PATCH)
    side = functional.normalize(angles.cos(), dim=0)
    return torch.kron(side, side).float()


def mismatch(solution: Solution, own: Tensor, other: Tensor) -> Tensor:
    """ΦWΘ − x, of equations 12 to 14."""
    return own * solution.gain + solution.dirt - other


def shrink(values: Tensor, threshold: Tensor) -> Tensor:
    return values - values.clamp(-threshold, threshold)


class PatchSolver(nn.Module):
    """Algorithm 1. As built it is plain FISTA; `unrolled` makes the same solver LFISTA."""

    def __init__(self, iterations: int, frequencies: int = FISTA_FREQUENCIES) -> None:
        super().__init__()
        self.iterations = iterations
        self.cosines: Tensor
        self.register_buffer("cosines", cosine_basis(frequencies), persistent=False)
        # Ψᴸ − Ψ is small, so half precision on disk loses nothing of Ψᴸ.
        self.basis_change = nn.Parameter(torch.zeros_like(self.cosines))
        self.log_sparsity = nn.Parameter(torch.tensor(math.log(SPARSITY)))

    @classmethod
    def unrolled(cls, metadata: Mapping[str, str] | None = None) -> Self:
        """Section 4.2: 50 layers on a full basis. Its Ψᴸ and λ are yet to be trained or loaded."""
        return cls(LAYERS, PATCH)

    def forward(self, own: Tensor, other: Tensor) -> Solution:
        """The coefficients are found with Ψᴸ and read with the cosines, as in equation 14."""
        basis = self.cosines + self.basis_change
        # This is the largest eigenvalue for ΦW. With the paper's, for W alone, the iterations diverge.
        lipschitz = own.square().amax(-1, keepdim=True) + 1
        threshold = self.log_sparsity.exp() / lipschitz
        # The minimum is the same from any start. From zero, 50 layers leave dark pixels far from their gain.
        typical_gain = ((other + BLACK) / (own + BLACK)).median(-1, keepdim=True).values
        theta = theta_ahead = functional.pad(PATCH * typical_gain, (0, basis.shape[1] - 1))
        dirt = dirt_ahead = torch.zeros_like(own)
        time = 1.0
        for _ in range(self.iterations):
            error = mismatch(Solution(theta_ahead @ basis.T, dirt_ahead), own, other) / lipschitz
            next_theta = shrink(theta_ahead - (own * error) @ basis, threshold)
            next_dirt = shrink(dirt_ahead - error, threshold)
            next_time = (1 + math.sqrt(1 + 4 * time**2)) / 2
            stride = 1 + (time - 1) / next_time
            theta_ahead, dirt_ahead = theta.lerp(next_theta, stride), dirt.lerp(next_dirt, stride)
            theta, dirt, time = next_theta, next_dirt, next_time
        return Solution(theta @ self.cosines.T, dirt)
