"""Ridge regression by conjugate gradients on its normal equations, preconditioned by a sample of the rows."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sisqo_torch.linalg.spectral import Spectrum
from sisqo_torch.linalg.system import Operator, total_of_both
from sisqo_torch.ranks import Ranks


class Rows(Protocol):
    """A matrix that every rank holds whole."""

    def apply(self, v: Tensor, /) -> Tensor: ...

    def local_transpose(self, w: Tensor, /) -> Tensor: ...

    def columns(self, index: Tensor, /) -> Tensor: ...


class RowSample(NamedTuple):
    """R, for which RᵀR is AᵀA on average."""

    rows: Rows
    gram: Tensor  # RRᵀ, of which the lower triangle is read, in the dtype of R
    spectrum: Spectrum
    chosen: Tensor  # this rank's rows of A that are in R,
    weights: Tensor  # the factors on them,
    first: int  # and where they start in R

    def filtered(self, v: Tensor, damping: float, power: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return (I + RᵀR/μ)^(−power) v, and the q that makes it v + Rᵀq."""
        vectors, values = self.spectrum
        wide = v.to(self.gram.dtype)
        gains = torch.log1p(values / damping).mul_(-power).expm1_().div_(values)
        q = ((vectors @ self.rows.apply(wide).to(values.dtype)).mul_(gains) @ vectors).to(wide.dtype)
        return self.rows.local_transpose(q).add_(wide).to(v.dtype), q

    def spread(self, q: Tensor, like: Tensor) -> Tensor:
        """Return this rank's part of the w for which Aᵀw is Rᵀq."""
        own = q[self.first : self.first + len(self.chosen)].to(like.dtype)
        return torch.zeros_like(like).index_copy_(0, self.chosen, own * self.weights)


class Iterate(NamedTuple):
    x: Tensor
    image: Tensor  # Ax
    filtered: Tensor  # the preconditioned residual
    coefficients: Tensor  # the q behind it
    energy: Tensor  # the residual's squared norm in the preconditioner's metric
    first_energy: Tensor


def ridge_iterates(
    apply: Operator, local_transpose: Operator, rhs: Tensor, damping: float, sample: RowSample, ranks: Ranks
) -> Iterator[Iterate]:
    """Yield the iterates for (AᵀA + μI)x = b. Each lowers the quadratic, so any of them may serve.

    The rows of A may be sharded. Nothing here reads the host.
    """
    x, image, residual, tiny = torch.zeros_like(rhs), rhs.new_zeros(()), rhs.clone(), torch.finfo(rhs.dtype).tiny
    direction = sample.filtered(residual, damping)[0]
    energy = first_energy = torch.dot(residual, direction)
    while True:
        moved = apply(direction)
        product, square = total_of_both(ranks, local_transpose(moved), torch.dot(moved, moved))
        length = energy / square.add(torch.dot(direction, direction), alpha=damping).clamp_min_(tiny)
        x, image = torch.addcmul(x, direction, length), torch.addcmul(image, moved, length)
        residual.addcmul_(product.add_(direction, alpha=damping), length, value=-1)
        filtered, coefficients = sample.filtered(residual, damping)
        previous, energy = energy, torch.dot(residual, filtered)
        yield Iterate(x, image, filtered, coefficients, energy, first_energy)
        direction = torch.addcmul(filtered, direction, torch.where(previous > tiny, energy / previous, 0.0))
