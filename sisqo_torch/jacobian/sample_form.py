"""How a sample of J's rows is held: as a matrix, or with the wide layers left in factors.

A row's part for an a × b weight is a sum of T outer products. Left so, it takes T(a + b) entries in place of ab, and
the inner product of two rows T²(a + b) operations. That needs the weight's scale to be an outer product too.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.factors import Factors, Outer, Plain
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import factors_of_rows, write_rows
from sisqo_torch.jacobian.products import Matrix
from sisqo_torch.linalg.ridge import Rows
from sisqo_torch.linalg.roots import lower_gram

_LEAST_ENTRIES = 2**12  # of a weight; a smaller one gains less than its extra operations cost
_MOST_BOUNDS = 32  # each variable that is held costs a product with the factors


class SampleForm:
    def __init__(self, linearization: Linearization, wide: dict[int, Outer]) -> None:
        """`wide` holds, by their first columns, the weights that stay in factors. Without any, it is a matrix."""
        self._linearization, self.wide = linearization, wide
        self.row_entries = self.pair_cost = len(linearization.x)  # to hold one row, and to multiply two
        for part in wide.values():
            self.row_entries += part.terms * sum(part.shape) - part.size
            self.pair_cost += part.terms**2 * sum(part.shape) - part.size

    def fitted(self, scale: Tensor | None) -> Tensor | None:
        """Return the nearest scale of the variables that this form can take."""
        if scale is None or not self.wide:
            return scale
        fitted = scale.clone()
        for part in self.wide.values():
            torch.outer(*_sides(scale, part), out=fitted[part.span].view(part.shape))
        return fitted

    def sample(
        self, chosen: Tensor, weights: Tensor, first: int, count: int, scale: Tensor | None
    ) -> tuple[Rows, Tensor]:
        """Return all ranks' `count` rows, in the dtype of `weights`, and the lower triangle of their Gram matrix."""
        linearization, ranks = self._linearization, self._linearization.ranks
        if self.wide:
            blocks = [
                self.scaled(block, scale) for block in factors_of_rows(linearization, chosen, weights) if block.shape[0]
            ]
            rows = Stacked(blocks, weights.dtype)
            return rows, rows.lower_gram(weights.new_zeros(count, count))
        matrix = weights.new_zeros(count, len(linearization.x))
        write_rows(linearization, chosen, weights, matrix[first : first + len(chosen)])
        matrix = ranks.total(matrix if scale is None else matrix.mul_(scale))
        share = matrix.tensor_split(ranks.size, 1)[ranks.rank] if ranks.sharded else matrix
        return Matrix(matrix), ranks.total(lower_gram(share))

    def scaled(self, rows: Factors, scale: Tensor | None) -> Factors:
        """Put rows from `Factors.of_rows` into this form, and scale their columns. They are overwritten."""
        return rows._replace(parts=[self._scaled(part, scale) for part in rows.parts])

    def _scaled(self, part: Plain | Outer, scale: Tensor | None) -> Plain | Outer:
        if isinstance(part, Outer) and part.start in self.wide:
            for side, factors in zip(
                (part.left, part.right), () if scale is None else _sides(scale, part), strict=False
            ):
                side.mul_(factors)
            return part
        return Plain(part.start, part.entries if scale is None else part.entries.mul_(scale[part.span]))


def _sides(scale: Tensor, weight: Outer) -> tuple[Tensor, Tensor]:
    """The two vectors whose outer product has the row and column sums of this weight's scale."""
    entries = scale[weight.span].view(weight.shape)
    rows = entries.mean(1)
    return rows, entries.mean(0) / rows.mean().clamp_min(torch.finfo(scale.dtype).tiny)


class Stacked(NamedTuple):
    """Each constraint's rows below the last one's."""

    blocks: list[Factors]
    dtype: torch.dtype

    def apply(self, v: Tensor) -> Tensor:
        return torch.cat([block.apply(v) for block in self.blocks])

    def local_transpose(self, w: Tensor) -> Tensor:
        pieces = w.split_with_sizes([block.shape[0] for block in self.blocks])
        first, *rest = map(Factors.transpose, self.blocks, pieces)
        return sum(rest, first)

    def columns(self, index: Tensor) -> Tensor:
        places = torch.arange(self.blocks[0].shape[1], device=index.device)
        return torch.stack([self.apply((places == place).to(self.dtype)) for place in index], 1)

    def lower_gram(self, zeros: Tensor) -> Tensor:
        ends = [0, *itertools.accumulate(block.shape[0] for block in self.blocks)]
        placed = zip(self.blocks, map(slice, ends, ends[1:]), strict=True)
        for (upper, columns), (lower, rows) in itertools.combinations_with_replacement(placed, 2):
            lower.add_overlaps(upper, zeros[rows, columns])
        return zeros


def sample_form(linearization: Linearization, rough_scale: bool) -> SampleForm:
    """`rough_scale` says that a nearby scale of the variables serves as well as the given one."""
    box = linearization.flat.box
    if not rough_scale or linearization.ranks.sharded or (box is not None and len(box.places) > _MOST_BOUNDS):
        return SampleForm(linearization, {})
    return SampleForm(linearization, wide_weights(linearization.factors))


def wide_weights(blocks: list[Factors]) -> dict[int, Outer]:
    """Those that are cheaper in factors, and that every block has in factors alone."""
    weights = [part for block in blocks for part in block.parts if isinstance(part, Outer)]
    longest = {part.start: part for part in sorted(weights, key=lambda part: part.terms)}
    plain = {part.start for block in blocks if block.whole is None for part in block.parts if isinstance(part, Plain)}
    plain |= {start for block in blocks for each in block.derived for start in each.chain.starts}
    return {
        start: part
        for start, part in longest.items()
        if start not in plain and part.size >= max(part.terms**2 * sum(part.shape), _LEAST_ENTRIES)
    }
