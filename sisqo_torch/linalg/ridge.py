"""Ridge regression by conjugate gradients on its normal equations, preconditioned by a sample of the rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sisqo_torch.linalg.cg import cg_iterates
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.roots import divided, shifted
from sisqo_torch.linalg.system import Operator, System, total_of_both
from sisqo_torch.ranks import ALONE, Ranks


class Rows(Protocol):
    """A matrix that every rank holds whole."""

    def apply(self, v: Tensor, /) -> Tensor: ...

    def local_transpose(self, w: Tensor, /) -> Tensor: ...

    def columns(self, index: Tensor, /) -> Tensor: ...


@dataclass
class RowSample:
    """R, for which RᵀR is AᵀA on average."""

    rows: Rows
    gram: Gram  # RRᵀ, of which the lower triangle is read
    chosen: Tensor  # this rank's rows of A that are in R,
    weights: Tensor  # the factors on them, in the dtype of R,
    first: int  # and where they start in R
    _factors: dict[float, Tensor] = field(default_factory=dict, init=False)

    def filtered(self, v: Tensor, damping: float, root: bool = False) -> tuple[Tensor, Tensor]:
        """Return (I + RᵀR/μ)⁻¹v, and the q that makes it v + Rᵀq. With `root`, multiply by a square root of that."""
        if damping not in self._factors:
            self._factors = {damping: self.gram.factor(damping)}
        factor, wide = self._factors[damping], v.to(self.weights.dtype)
        image = self.rows.apply(wide).to(factor.dtype)
        half = divided(image, (shifted(factor, math.sqrt(damping)) if root else factor).T, upper=True)
        q = divided(half, factor, upper=False).neg_().to(wide.dtype)
        return self.rows.local_transpose(q).add_(wide).to(v.dtype), q

    def spread(self, q: Tensor, like: Tensor) -> Tensor:
        """Return this rank's part of the w for which Aᵀw is Rᵀq."""
        own = q[self.first : self.first + len(self.chosen)] * self.weights
        return torch.zeros_like(like).index_add_(0, self.chosen, own.to(like.dtype))


class Iterate(NamedTuple):
    x: Tensor
    image: Tensor  # Ax
    filtered: Tensor  # the preconditioned residual
    coefficients: Tensor  # the q behind it
    energy: Tensor  # the residual's squared norm in the preconditioner's metric
    first_energy: Tensor


class _NormalEquations(System):
    """AᵀA + μI. It keeps what its last product and the last preconditioning found on the way."""

    def __init__(self, apply: Operator, transpose: Operator, damping: float, sample: RowSample, ranks: Ranks) -> None:
        super().__init__(ALONE)  # its vectors are not sharded, though the rows of A may be
        self._apply, self._transpose, self._damping, self._sample, self._rows = apply, transpose, damping, sample, ranks

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        self.image = image = self._apply(v)
        product, square = total_of_both(self._rows, self._transpose(image), torch.dot(image, image))
        return product.add_(v, alpha=self._damping), square.add(torch.dot(v, v), alpha=self._damping)

    def precondition(self, residual: Tensor) -> Tensor:
        filtered, self.coefficients = self._sample.filtered(residual, self._damping)
        return filtered


def ridge_iterates(
    apply: Operator, local_transpose: Operator, rhs: Tensor, damping: float, sample: RowSample, ranks: Ranks
) -> Iterator[Iterate]:
    """Yield the iterates for (AᵀA + μI)x = b. Each lowers the quadratic, so any of them may serve."""
    system, image = _NormalEquations(apply, local_transpose, damping, sample, ranks), None
    for each in cg_iterates(system, rhs, system.precondition):
        image = system.image * each.length if image is None else image.addcmul_(system.image, each.length)
        yield Iterate(each.x, image, each.smoothed, system.coefficients, each.energy, each.first_energy)
