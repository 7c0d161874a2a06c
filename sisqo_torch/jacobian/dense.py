"""J as a matrix that serves several steps, with JJᵀ. With limits it holds the working rows and the nearest others."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import row_sizes
from sisqo_torch.jacobian.products import KeptRows, Matrix, ScaledJacobian, ScaledProducts, Variables, WorkingRows
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.state import Part

FEW_ROWS = 16


def dense_bytes(linearization: Linearization, rows: int) -> int:
    """The peak, at a refresh: the old J stays until the step commits, and the new one is first formed in pieces.

    Besides, there are the solves' vectors in float64, and JJᵀ with its factors and their workspace.
    """
    return (16 + 2 * linearization.x.itemsize) * rows * len(linearization.x) + 48 * len(linearization.x) + 56 * rows**2


@dataclass
class Dense(Part):
    PROBES, LENGTHS_LIFETIME = 4, 16  # for the rows that are left out, whose lengths only rank them

    matrix: Tensor | None = None
    rows: Tensor | None = None  # those that it holds, unless that is all
    lengths: Tensor | None = None  # of all rows, once some have been left out
    lengths_step: int = 0
    column_scale: Tensor | None = None
    gram: Tensor | None = None

    def refresh(
        self,
        linearization: Linearization,
        variables: Variables,
        working: WorkingRows,
        scale_rows: Callable[[Tensor], Tensor | None],
        measures_mixed_rows: bool,
    ) -> None:
        rows = self._chosen(linearization, variables, working)
        matrix = linearization.dense(rows).to(widest_dtype(linearization.x.device))
        matrix = matrix if variables.scale is None else matrix.mul_(variables.scale)
        mixed = matrix if variables.mixing is None else variables.mixing.transposed(matrix)
        norms, matrix = (mixed if measures_mixed_rows else matrix).norm(dim=1), mixed
        if rows is not None and self.lengths is not None:
            self.lengths = norms = self.lengths.to(norms).index_copy(0, rows, norms)
        if (scale := scale_rows(norms)) is not None:
            matrix.mul_((scale if rows is None else scale[rows])[:, None])
        self.matrix, self.rows, self.column_scale, self.gram = matrix, rows, variables.scale, None

    def adopt(self, matrix: Tensor, row_scale: Tensor | None, variables: Variables) -> None:
        self.matrix = matrix if row_scale is None else matrix * row_scale[:, None]
        self.rows, self.column_scale, self.gram = None, variables.scale, None

    def _chosen(self, linearization: Linearization, variables: Variables, working: WorkingRows) -> Tensor | None:
        """Without factors each row costs a backward pass, so fewer are kept."""
        if linearization.limits is None or working.mask is None or len(linearization.c) <= FEW_ROWS:
            return None
        factored = linearization.factor()
        count = min(working.capacity, len(linearization.c) if factored else 2 * working.size + FEW_ROWS)
        if count == len(linearization.c):
            return None
        if factored:
            self.lengths = row_sizes(linearization, variables.scale)
        elif self.lengths is None or abs(linearization.seed - self.lengths_step) >= self.LENGTHS_LIFETIME:
            generator = torch.Generator(linearization.x.device).manual_seed(linearization.seed)
            self.lengths = ScaledProducts(linearization, variables, None).mean_squares(self.PROBES, generator).sqrt_()
            self.lengths_step = linearization.seed
        room = torch.minimum(
            linearization.limits.upper - linearization.values, linearization.values - linearization.limits.lower
        )
        distances = (room / self.lengths).nan_to_num_(0.0).masked_fill_(working.mask, -math.inf)
        return linearization.ranks.common(distances.topk(count, largest=False).indices.sort().values)

    def jacobian(self, linearization: Linearization, variables: Variables, with_gram: bool) -> ScaledJacobian:
        assert (matrix := self.matrix) is not None
        products = Matrix(matrix) if self.rows is None else KeptRows(matrix, self.rows, len(linearization.c))
        found = ScaledJacobian(products, variables._replace(scale=self.column_scale), matrix.dtype)
        if not with_gram:
            return found
        self.gram = matrix @ matrix.T if self.gram is None else self.gram
        return found._replace(gram=Gram.of(self.gram, self.rows))
