"""How the residuals' Jacobian A is held: by its rows, as AᵀA, or as products with a sample of its rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.subspace import Subspace
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import write_rows
from sisqo_torch.linalg.roots import ColumnRoot, Root, RowRoot, definite_cholesky, lower_gram
from sisqo_torch.ranks import widest_dtype

_SQUARES = 4  # a Gram matrix, its shifted copy, its factor and the factor's shifted copy


class ResidualMatrix(NamedTuple):
    """A·diag(scale), and the smaller Gram matrix of it, or of the sample that stands for it."""

    residuals: Linearization
    scale: Tensor | None
    gram: Tensor
    own: Tensor | None = None  # this rank's rows, where they fit
    rows: Tensor | None = None  # those behind `gram`, from all ranks; without them it is AᵀA
    is_exact: bool = True

    def apply(self, v: Tensor) -> Tensor:
        if self.own is not None:
            return self.own @ v.to(self.own.dtype)
        v = v if self.scale is None else v * self.scale
        return self.residuals.apply(v.to(self.residuals.x.dtype)).to(self.gram.dtype)

    def transpose(self, w: Tensor) -> Tensor:
        if self.own is not None:
            return self.residuals.ranks.total(w.to(self.own.dtype) @ self.own)
        return _scaled(self.residuals.transpose(w.to(self.residuals.x.dtype)), self.scale)

    def root(self, factor: Tensor, shift: float) -> Root:
        return ColumnRoot(factor, shift) if self.rows is None else RowRoot(self.rows, factor, shift)

    def unexplained(self, values: Tensor, shift: float) -> Tensor:
        """Return what a fit with this λ leaves of each row of `values`, up to a common factor."""
        factor = definite_cholesky(self.gram, shift)
        if self.rows is not None and self.is_exact:
            first = self.residuals.ranks.place(values.shape[1])[0]
            return torch.cholesky_solve(self.residuals.ranks.stacked(values.T), factor)[first:][: values.shape[1]].T
        root, left = self.root(factor, shift), []
        for value in values:
            image = self.apply(root(root.transposed(self.transpose(value))))
            # A sample of A gives a direction, but not its length.
            overlap, square = self.residuals.ranks.total(torch.stack([value @ image, image @ image]))
            left.append(value - (overlap / square).nan_to_num_(0.0) * image)
        return torch.stack(left)


def most_exact_rows(size: int, budget: int) -> int:
    """The most rows of A that can be factored whole within `budget`, for that many parameters."""
    return int(((size**2 + _SQUARES * budget // 8) ** 0.5 - size) / _SQUARES)  # the root of 2n·m + 4m² = entries


def within(residuals: Linearization, subspace: Subspace) -> ResidualMatrix:
    """A in the subspace's coordinates."""
    rows = subspace.residual_rows
    return ResidualMatrix(residuals, None, lower_gram(rows), rows, rows)


def hold(residuals: Linearization, scale: Tensor | None, budget: int) -> ResidualMatrix:
    count, n = residuals.row_count, len(residuals.x)
    entries, side = budget // 8, min(count, n)
    spare = (entries - _SQUARES * side**2) // (2 * n)  # rows of A, each with a temporary
    if count <= min(n, spare):
        own = _scaled(residuals.dense(), scale)
        rows = residuals.ranks.stacked(own)
        return ResidualMatrix(residuals, scale, lower_gram(rows), own, rows)
    if n < count and spare >= min(n, 32):
        return _by_columns(residuals, scale, spare)
    size = most_exact_rows(n, budget)
    rows = residuals.ranks.stacked(_scaled(_sample(residuals, min(max(size, 1), side)), scale))
    return ResidualMatrix(residuals, scale, lower_gram(rows), None, rows, is_exact=False)


def _scaled(rows: Tensor, scale: Tensor | None) -> Tensor:
    rows = rows.to(widest_dtype(rows.device))
    return rows if scale is None else rows * scale


def _by_columns(residuals: Linearization, scale: Tensor | None, spare: int) -> ResidualMatrix:
    r, x, ranks = residuals.c, residuals.x, residuals.ranks
    gram, own = x.new_zeros(len(x), len(x), dtype=widest_dtype(x.device)), None
    if residuals.factor():
        for chosen in torch.arange(len(r), device=r.device).split(spare):
            own = _scaled(_rows(residuals, chosen, r.new_ones(len(chosen))), scale)
            gram += lower_gram(own.T)
        return ResidualMatrix(residuals, scale, ranks.total(gram), own if len(r) <= spare else None)
    columns = (residuals.apply(unit) for unit in torch.diag(torch.ones_like(x) if scale is None else scale.to(x.dtype)))
    if residuals.row_count <= spare:
        own = torch.stack(list(columns), 1).to(gram.dtype)
        gram = lower_gram(own.T)
    else:
        gram = _scaled(torch.stack([residuals.local_transpose(column) for column in columns]), scale)
    return ResidualMatrix(residuals, scale, ranks.total(gram), own)


def _rows(residuals: Linearization, chosen: Tensor, weights: Tensor) -> Tensor:
    matrix = residuals.x.new_zeros(len(chosen), len(residuals.x))
    write_rows(residuals, chosen, weights, matrix)
    return matrix


def _sample(residuals: Linearization, size: int) -> Tensor:
    """This rank's part of an R for which RᵀR is AᵀA on average."""
    r, share = residuals.c, size / residuals.row_count
    generator = torch.Generator(r.device).manual_seed(residuals.seed)
    count = min(max(int(share * len(r)), 1), len(r))
    if residuals.factor():
        chosen = torch.randperm(len(r), generator=generator, device=r.device)[:count].sort().values
        return _rows(residuals, chosen, r.new_full((count,), share**-0.5))
    # A row costs a product here, and so does a sum of rows with random signs, which misses none of them.
    signs = torch.empty_like(r).bernoulli_(generator=generator).mul_(2).sub_(1)
    buckets, matrix = torch.arange(len(r), device=r.device) % max(count, 1), r.new_zeros(count, len(residuals.x))
    for index, row in enumerate(matrix):
        row.copy_(residuals.local_transpose(signs * (buckets == index)))
    return matrix
