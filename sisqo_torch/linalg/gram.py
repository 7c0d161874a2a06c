"""A Gram matrix JJᵀ, with solves for any damping and any subset of its rows. No shape depends on that subset."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.roots import definite_cholesky, shifted_cholesky
from sisqo_torch.linalg.system import Operator


def solvable_damping(dtype: torch.dtype) -> float:
    """The least μ for rows of unit length. The solves amplify their rounding by 1/μ."""
    return 1e-12 if dtype == torch.float64 else 1e-6


class Gram(NamedTuple):
    """Its methods take a vector, or a matrix whose rows are vectors."""

    matrix: Tensor
    rounding: Tensor  # a shift that its rounding cannot make indefinite
    rows: Tensor | None = None  # where it stands within a larger matrix of zeros

    @classmethod
    def of(cls, matrix: Tensor, rows: Tensor | None = None, dtype: torch.dtype | None = None) -> "Gram":
        """`dtype` is that of the factorizations, if it is to be wider."""
        limits, matrix = torch.finfo(matrix.dtype), matrix.to(dtype or matrix.dtype)
        return cls(matrix, matrix.trace().mul_(limits.eps).add_(limits.tiny**0.5), rows)

    def masked(self, mask: Tensor) -> "Gram":
        """Set the rows and columns at which `mask` is 0 to zero."""
        own = self._taken(mask)
        return self._replace(matrix=self.matrix * torch.outer(own, own))

    def apply(self, w: Tensor) -> Tensor:
        return self._placed(self._taken(w) @ self.matrix, w)

    def factor(self, damping: float) -> Tensor:
        """Return the lower Cholesky factor of JJᵀ + μI. Only the lower triangle is read."""
        shift = self.rounding.clamp_min(damping)
        if (
            damping >= solvable_damping(torch.float64) and self.matrix.dtype == torch.float64
        ):  # it then has one, and the host need not ask
            return shifted_cholesky(self.matrix, shift)[0]
        return definite_cholesky(self.matrix, shift)

    def inverse(self, damping: float) -> Operator:
        """Return w ↦ (JJᵀ + μI)⁻¹w."""
        return partial(self._solved, self.factor(damping))

    def _solved(self, factor: Tensor, w: Tensor) -> Tensor:
        own = self._taken(w)
        return self._placed(torch.cholesky_solve(torch.atleast_2d(own).T, factor).T.view_as(own), w)

    def _taken(self, w: Tensor) -> Tensor:
        return w if self.rows is None else w.index_select(-1, self.rows)

    def _placed(self, own: Tensor, like: Tensor) -> Tensor:
        return own if self.rows is None else torch.zeros_like(like).index_copy_(-1, self.rows, own)
