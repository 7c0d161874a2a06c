"""Square roots C of (I + AᵀA/λ)⁻¹, in the sense that CCᵀ is that. Each multiplies a vector, or each row of a matrix.

The root loses half as many digits to a small λ as the inverse itself would.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sisqo_torch.linalg.lbfgs import LowRankRoot
from sisqo_torch.linalg.system import Operator

_GRAM_STRIPS = 4


class Root(Protocol):
    def __call__(self, v: Tensor, /) -> Tensor:
        """Return Cv."""

    def transposed(self, v: Tensor, /) -> Tensor:
        """Return Cᵀv."""


class ColumnRoot(NamedTuple):
    """C = √λ L⁻ᵀ, for LLᵀ = AᵀA + λI."""

    factor: Tensor
    shift: float

    def __call__(self, v: Tensor) -> Tensor:
        return divided(v.to(self.factor.dtype), self.factor, upper=False).mul_(math.sqrt(self.shift)).to(v.dtype)

    def transposed(self, v: Tensor) -> Tensor:
        return divided(v.to(self.factor.dtype), self.factor.T, upper=True).mul_(math.sqrt(self.shift)).to(v.dtype)


class RowRoot:
    """C = I − AᵀL⁻ᵀ(L + √λ I)⁻¹A, for LLᵀ = AAᵀ + λI, as in a square-root Kalman filter."""

    def __init__(self, matrix: Tensor, factor: Tensor, shift: float) -> None:
        self._matrix, self._factor, self._raised = matrix, factor, shifted(factor, math.sqrt(shift))
        self.rank, self._shift = len(matrix), shift

    def block_inverse(self, index: Tensor) -> Operator:
        """That is I + Bᵀ(FFᵀ + λI)⁻¹B, for the columns B of A at `index` and the others F."""
        held = self._matrix[:, index]
        factor = definite_cholesky(lower_gram(self._matrix.index_fill(1, index, 0)), self._shift)

        def inverse(z: Tensor) -> Tensor:
            wide = z.to(held.dtype)
            weights = divided(divided(wide @ held.T, factor.T, upper=True), factor, upper=False)
            return (weights @ held).add_(wide).to(z.dtype)

        return inverse

    def _multiply(self, v: Tensor, first: Tensor, second: Tensor) -> Tensor:
        wide = v.to(self._matrix.dtype)
        weights = divided(divided(wide @ self._matrix.T, first.T, upper=True), second, upper=False)
        return (weights @ self._matrix).neg_().add_(wide).to(v.dtype)

    def __call__(self, v: Tensor) -> Tensor:
        return self._multiply(v, self._raised, self._factor)

    def transposed(self, v: Tensor) -> Tensor:
        return self._multiply(v, self._factor, self._raised)


def divided(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, torch.atleast_2d(rows), upper=upper, left=False).view_as(rows)


def shifted(matrix: Tensor, shift: float | Tensor) -> Tensor:
    matrix = matrix.clone()
    matrix.diagonal().add_(shift)
    return matrix


def shifted_cholesky(gram: Tensor, shift: float | Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower factor, and a scalar that is not zero if there is none. Only the lower triangle is read."""
    factor, failure = torch.linalg.cholesky_ex(shifted(gram, shift))
    return factor, failure.to(gram.dtype)


def definite_cholesky(gram: Tensor, shift: float | Tensor) -> Tensor:
    """The same for a matrix that is positive semidefinite but for rounding. The shift rises until there is a factor.

    It reads the host. A matrix that is not finite gives NaN.
    """
    while True:
        factor, failure = shifted_cholesky(gram, shift)
        if not failure:
            return factor
        if not (gram.isfinite().all() and shift < math.inf):
            return torch.full_like(gram, math.nan)
        shift = 10 * shift + torch.finfo(gram.dtype).tiny


def block_inverse(root: Root, index: Tensor, like: Tensor) -> Operator:
    """The inverse of the rows and columns `index` of CCᵀ. `like` is a vector that C could multiply."""
    # Woodbury's identity lets any number of variables be held, but with fewer than the rank it is all but singular.
    if isinstance(root, LowRankRoot) and len(index) > len(root.vectors):
        vectors, gains = root.vectors[:, index].to(like.dtype), ((1 + root.weights) ** 2 - 1).to(like.dtype)
        scaled = gains[:, None] * vectors
        solved = torch.linalg.solve_ex(shifted(scaled @ vectors.T, 1.0), scaled).result
        return lambda z: z - z @ vectors.T @ solved
    if isinstance(root, RowRoot) and len(index) > root.rank:
        return root.block_inverse(index)
    rows = root.transposed((index[:, None] == torch.arange(len(like), device=like.device)).to(like.dtype))
    lengths = rows.norm(dim=1)
    unit = rows / lengths[:, None]
    factor = definite_cholesky(unit @ unit.T, 4 * torch.finfo(unit.dtype).eps * (len(unit) + 1))
    return lambda z: torch.cholesky_solve(torch.atleast_2d(z / lengths).T, factor).T.view_as(z) / lengths


def lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of AAᵀ, at little over half the cost of the whole."""
    gram, first = matrix.new_zeros(len(matrix), len(matrix)), 0
    for strip in matrix.chunk(_GRAM_STRIPS):
        last = first + len(strip)
        gram[first:last, :last], first = strip @ matrix[:last].T, last
    return gram
