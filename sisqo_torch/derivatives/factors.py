"""J in factors: a row's part for a weight is a short sum of outer products."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

_ENTRIES_AT_ONCE = 2**17  # temporaries of this size stay in the cache


class Plain(NamedTuple):
    """The columns of J from `start` on, as they are."""

    start: int
    entries: Tensor

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.entries.shape[1])

    def add_product(self, v: Tensor, total: Tensor) -> None:
        total.addmv_(self.entries, v)

    def add_transposed(self, w: Tensor, total: Tensor) -> None:
        total.addmv_(self.entries.T, w)

    def write(self, block: Tensor) -> None:
        block.copy_(self.entries)


class Outer(NamedTuple):
    """In the columns from `start` on, row i of J is left[i]ᵀ right[i], flattened."""

    start: int
    left: Tensor
    right: Tensor

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.left.shape[2] * self.right.shape[2])

    def _pieces(self, rows: Tensor, entries_per_row: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        count, whole = max(_ENTRIES_AT_ONCE // entries_per_row, 1), (rows, self.left, self.right)
        return iter([whole]) if len(rows) <= count else zip(*(part.split(count) for part in whole), strict=True)

    def add_product(self, v: Tensor, total: Tensor) -> None:
        weight = v.view(self.left.shape[2], -1).T
        for part, left, right in self._pieces(total, self.left[0].numel()):
            part += (right @ weight).mul_(left).sum((1, 2))

    def add_transposed(self, w: Tensor, total: Tensor) -> None:
        weight = total.view(self.left.shape[2], -1)
        for part, left, right in self._pieces(w[:, None, None], self.left[0].numel()):
            weight.addmm_((left * part).flatten(0, 1).T, right.flatten(0, 1))

    def write(self, block: Tensor) -> None:
        for part, left, right in self._pieces(block, block.shape[1]):
            part.copy_(torch.bmm(left.mT, right).flatten(1))


class Factors(NamedTuple):
    """Products with it need no graph, and cost one matrix product for each layer."""

    shape: tuple[int, int]
    parts: list[Plain | Outer]

    def apply(self, v: Tensor) -> Tensor:
        total = v.new_zeros(self.shape[0])
        for part in self.parts:
            part.add_product(v[part.span], total)
        return total

    def transpose(self, w: Tensor) -> Tensor:
        total = w.new_zeros(self.shape[1])
        for part in self.parts:
            part.add_transposed(w, total[part.span])
        return total

    def of_rows(self, chosen: Tensor, weights: Tensor) -> "Factors":
        """Return these rows times `weights`, in the dtype of those."""
        parts = [
            Plain(part.start, part.entries[chosen] * weights[:, None])
            if isinstance(part, Plain)
            else Outer(part.start, part.left[chosen] * weights[:, None, None], part.right[chosen].to(weights.dtype))
            for part in self.parts
        ]
        return Factors((len(chosen), self.shape[1]), parts)

    def squared(self) -> "Factors":
        """Square each term, entry by entry."""
        parts = [
            Plain(part.start, part.entries.square())
            if isinstance(part, Plain)
            else Outer(part.start, part.left.square(), part.right.square())
            for part in self.parts
        ]
        return Factors(self.shape, parts)

    def write(self, matrix: Tensor) -> None:
        """Put J into a matrix of zeros."""
        for part in self.parts:
            part.write(matrix[:, part.span])
