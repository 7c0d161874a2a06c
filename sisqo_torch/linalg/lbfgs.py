"""A limited-memory BFGS matrix, kept in a form whose inverse square root is cheap."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.spectral import eigenpairs
from sisqo_torch.ranks import widest_dtype

MEMORY = 10


class LowRankRoot(NamedTuple):
    """The symmetric matrix I + Vᵀ diag(weights) V, for orthonormal rows V."""

    vectors: Tensor
    weights: Tensor

    def __call__(self, v: Tensor) -> Tensor:
        """Multiply a vector, or each row of a matrix."""
        vectors = self.vectors.to(v.dtype)
        return v + (v @ vectors.T * self.weights.to(v.dtype)) @ vectors

    def transposed(self, v: Tensor) -> Tensor:
        return self(v)


class SecantPairs(NamedTuple):
    """Steps and the changes of the gradient over them, oldest first. Each pair has positive curvature."""

    steps: Tensor
    changes: Tensor

    def extended(self, step: Tensor, change: Tensor) -> "SecantPairs":
        return SecantPairs(
            torch.cat([self.steps[1 - MEMORY :], step[None]]), torch.cat([self.changes[1 - MEMORY :], change[None]])
        )

    def inverse(self) -> tuple[Tensor, LowRankRoot]:
        """Return γ and C such that the BFGS inverse, started from γI, is γC²."""
        wide = widest_dtype(self.steps.device)
        basis, coordinates = torch.linalg.qr(torch.cat([self.steps, self.changes]).T.to(wide))
        steps, changes = coordinates.T.chunk(2)
        gamma = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        identity = torch.eye(len(coordinates), dtype=wide, device=basis.device)
        inverse = gamma * identity
        for step, change in zip(steps, changes, strict=True):
            scaled = step / (step @ change)
            projector = identity - torch.outer(scaled, change)
            inverse = projector @ inverse @ projector.T + torch.outer(scaled, step)
        small = eigenpairs(inverse / gamma)
        dtype = self.steps.dtype
        return gamma, LowRankRoot((small.vectors @ basis.T).to(dtype), (small.values.sqrt() - 1).to(dtype))
