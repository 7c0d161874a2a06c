"""Coordinates on the span of the rows of A and J, which is where a Gauss–Newton step lies.

For the stacked rows S, a Cholesky factor LLᵀ = SSᵀ gives S = LQᵀ with an orthonormal Q = SᵀL⁻ᵀ. In those coordinates
A and J are the rows of L, so every solve is as small as the batch, whatever the number of parameters. SSᵀ comes from
the factors of wide layers, and neither A nor Q is ever formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.factors import Factors, Outer, Plain
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.sample_form import SampleForm, Stacked, wide_weights
from sisqo_torch.linalg.roots import Root, definite_cholesky, divided
from sisqo_torch.ranks import widest_dtype

_WORTHWHILE = 0.75  # the cost of two rows' inner product in factors, over that of whole rows
_SQUARES = 6  # SSᵀ, L, and the matrices of the solves
_MOST_WHOLE_ROWS = 32


class Subspace:
    def __init__(self, blocks: list[Factors], counts: tuple[int, int], dtype: torch.dtype, like: Tensor) -> None:
        """`counts` are those of A's rows and of J's. Any further row is the last step."""
        self._rows, size = Stacked(blocks, dtype), sum(block.shape[0] for block in blocks)
        gram = self._rows.lower_gram(like.new_zeros(size, size, dtype=dtype))
        lengths = gram.diagonal().sqrt()
        inverse = torch.where(lengths > 0, lengths.reciprocal(), 0.0)
        # The shift acts as more damping, and the rows are scaled so that each gets it in proportion.
        self._factor = definite_cholesky(
            gram.mul_(inverse).mul_(inverse[:, None]), 4 * math.sqrt(size) * torch.finfo(dtype).eps
        )
        self._inverse_lengths = inverse
        self.residual_rows, self.constraint_rows, self.last_step = (self._factor * lengths[:, None]).tensor_split(
            [counts[0], sum(counts)]
        )

    def to_parameters(self, z: Tensor) -> Tensor:
        return self._rows.local_transpose(divided(z, self._factor, upper=False).mul_(self._inverse_lengths))

    def coordinates(self, v: Tensor) -> Tensor:
        """The transpose of `to_parameters`."""
        return divided(
            self._rows.apply(v.to(self._factor.dtype)).mul_(self._inverse_lengths), self._factor.T, upper=True
        )


class Embedded(NamedTuple):
    """A root of H⁻¹ on the subspace, which leads back to the parameters."""

    subspace: Subspace
    root: Root

    def __call__(self, v: Tensor) -> Tensor:
        return self.subspace.to_parameters(self.root(v))

    def transposed(self, v: Tensor) -> Tensor:
        return self.root.transposed(self.subspace.coordinates(v))


def spanned(
    residuals: Linearization, constraints: Linearization, scale: Tensor | None, last_step: Tensor | None, budget: int
) -> Subspace | None:
    """Return the subspace, if the layers are wide enough to gain by it and it fits. `last_step` is scaled."""
    x, size = residuals.x, residuals.row_count + constraints.row_count + 1
    if residuals.flat.box is not None or residuals.ranks.size > 1 or len(x) < 4 * size or not residuals.factor():
        return None
    found = [block.factors() for block in constraints.blocks]
    whole = sum(len(block.c) for block, factors in zip(constraints.blocks, found, strict=True) if factors is None)
    wide: dict[int, Outer] = wide_weights([*residuals.factors, *filter(None, found)])
    form, dtype = SampleForm(residuals, wide), widest_dtype(x.device)
    if form.pair_cost > _WORTHWHILE * len(x) or whole > _MOST_WHOLE_ROWS:
        return None
    if 8 * (size * (form.row_entries + _SQUARES * size) + whole * len(x)) > budget:
        return None
    blocks = [*residuals.factors]
    for block, factors in zip(constraints.blocks, found, strict=True):
        blocks.append(factors or Factors((len(block.c), len(x)), [Plain(0, block.dense())]))
    blocks = [form.scaled(block.of_rows(None, x.new_ones(block.shape[0], dtype=dtype)), scale) for block in blocks]
    if last_step is not None:
        blocks.append(Factors((1, len(x)), [Plain(0, last_step.to(dtype)[None])]))
    return Subspace(blocks, (residuals.row_count, constraints.row_count), dtype, x)
