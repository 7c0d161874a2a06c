"""J in factors: a row's part for a weight is a short sum of outer products."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.chain import Chain

# Entries of a temporary. A CPU wants it to stay in the cache, and an accelerator wants few, large launches.
_CPU_ENTRIES, _ACCELERATOR_ENTRIES = 2**17, 2**22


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

    def of_rows(self, chosen: Tensor | slice, weights: Tensor) -> "Plain":
        return Plain(self.start, self.entries[chosen] * weights[:, None])

    def squared(self) -> "Plain":
        return Plain(self.start, self.entries.square())

    def add_overlaps(self, other: "Plain | Outer", total: Tensor) -> None:
        assert isinstance(other, Plain)
        total.addmm_(self.entries, other.entries.T)


class Outer(NamedTuple):
    """In the columns from `start` on, row i of J is left[i]ᵀ right[i], flattened."""

    start: int
    left: Tensor
    right: Tensor

    @property
    def terms(self) -> int:
        return self.left.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        """That of the weight."""
        return self.left.shape[2], self.right.shape[2]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def _pieces(self, rows: Tensor, entries_per_row: int) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        entries = _CPU_ENTRIES if rows.is_cpu else _ACCELERATOR_ENTRIES
        count, whole = max(entries // entries_per_row, 1), (rows, self.left, self.right)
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

    @property
    def entries(self) -> Tensor:
        return torch.bmm(self.left.mT, self.right).flatten(1)

    def of_rows(self, chosen: Tensor | slice, weights: Tensor) -> "Outer":
        right = self.right[chosen].to(weights.dtype, copy=isinstance(chosen, slice))
        return Outer(self.start, self.left[chosen] * weights[:, None, None], right)

    def squared(self) -> "Outer":
        """Square each term, entry by entry."""
        return Outer(self.start, self.left.square(), self.right.square())

    def add_overlaps(self, other: "Plain | Outer", total: Tensor) -> None:
        assert isinstance(other, Outer)
        last = 0
        for part, left, right in self._pieces(total, self.terms * other.terms * len(other.left) // 4 + 1):
            last = last + len(part) if other is self else len(other.left)
            by_terms = left.flatten(0, 1) @ other.left[:last].flatten(0, 1).T
            by_terms *= right.flatten(0, 1) @ other.right[:last].flatten(0, 1).T
            part[:, :last] += by_terms.view(len(part), self.terms, -1).sum(1).view(len(part), last, -1).sum(2)


class Derived(NamedTuple):
    """J's part for a tensor that is a function of parameters, and the way back to them."""

    part: Plain | Outer
    chain: Chain

    def add_product(self, v: Tensor, total: Tensor) -> None:
        self.part.add_product(self.chain.apply(v), total)

    def add_transposed(self, w: Tensor, total: Tensor) -> None:
        self.part.add_transposed(w, cotangent := w.new_zeros(self.chain.size))
        self.chain.add_transposed(cotangent, total)

    def _pieces(self, part: Plain | Outer) -> Iterator[tuple[slice, list[Tensor]]]:
        """Yield a few of these rows at a time, as they are for each of the chain's parameters."""
        like = part.entries if isinstance(part, Plain) else part.left
        count = max((_CPU_ENTRIES if like.is_cpu else _ACCELERATOR_ENTRIES) // self.chain.size, 1)
        for rows in (slice(first, first + count) for first in range(0, len(like), count)):
            own = part.entries[rows] if isinstance(part, Plain) else Outer(0, part.left[rows], part.right[rows]).entries
            yield rows, self.chain.rows(own)

    def add_to(self, matrix: Tensor) -> None:
        for rows, pieces in self._pieces(self.part):
            for start, piece in zip(self.chain.starts, pieces, strict=True):
                matrix[rows, start : start + piece.shape[1]].add_(piece)

    def of_rows(self, chosen: Tensor | slice, weights: Tensor) -> list[Plain]:
        like, found = self.part.entries if isinstance(self.part, Plain) else self.part.left, list[Tensor]()
        for rows, pieces in self._pieces(self.part.of_rows(chosen, like.new_ones(len(weights)))):
            found = found or [weights.new_empty(len(weights), piece.shape[1]) for piece in pieces]
            for whole, piece in zip(found, pieces, strict=True):
                torch.mul(piece, weights[rows, None], out=whole[rows])
        return list(map(Plain, self.chain.starts, found))


class Factors(NamedTuple):
    """Products with it need no graph, and cost one matrix product for each layer."""

    shape: tuple[int, int]
    parts: list[Plain | Outer]
    derived: tuple[Derived, ...] = ()  # `of_rows` turns these into parts, which inner products need

    @property
    def whole(self) -> Tensor | None:
        """J itself, if it has no other form."""
        plain = (part.entries for part in self.parts if isinstance(part, Plain))
        return next((entries for entries in plain if entries.shape == self.shape), None)

    def apply(self, v: Tensor) -> Tensor:
        total = v.new_zeros(self.shape[0])
        for part in self.parts:
            part.add_product(v[part.span], total)
        for each in self.derived:
            each.add_product(v, total)
        return total

    def transpose(self, w: Tensor) -> Tensor:
        total = w.new_zeros(self.shape[1])
        for part in self.parts:
            part.add_transposed(w, total[part.span])
        for each in self.derived:
            each.add_transposed(w, total)
        return total

    def add_overlaps(self, other: "Factors", total: Tensor) -> None:
        """Add the inner products of its rows with those of `other`. With its own, only the lower triangle is sure.

        Unless one of them is whole, both must hold each parameter in the same form.
        """
        if (whole := other.whole) is not None:
            total += torch.stack([self.apply(row) for row in whole], 1)
        elif self.whole is not None:
            other.add_overlaps(self, total.T)
        else:
            theirs = {part.start: part for part in other.parts}
            for part in self.parts:
                if part.start in theirs:
                    part.add_overlaps(theirs[part.start], total)

    def of_rows(self, chosen: Tensor | None, weights: Tensor) -> "Factors":
        """Return these rows, or all, times `weights`, in the dtype of those."""
        rows = slice(None) if chosen is None else chosen
        parts = {part.start: part.of_rows(rows, weights) for part in self.parts}
        for part in (part for each in self.derived for part in each.of_rows(rows, weights)):
            if (other := parts.get(part.start)) is not None:
                part.entries.add_(other.entries)
            parts[part.start] = part
        return Factors((len(weights), self.shape[1]), list(parts.values()))

    def row_squares(self, squares: Tensor) -> Tensor:
        """The squared lengths that the rows of J·diag(√squares) would have if no terms cancelled."""
        total = Factors(self.shape, [part.squared() for part in self.parts]).apply(squares)
        generator = torch.Generator(squares.device).manual_seed(0)
        for part, chain in self.derived:
            probe = torch.empty_like(squares).bernoulli_(generator=generator).mul_(2).sub_(1).mul_(squares.sqrt())
            part.squared().add_product(chain.apply(probe).square(), total)
        return total

    def write(self, matrix: Tensor) -> None:
        """Put J into a matrix of zeros."""
        for part in self.parts:
            part.write(matrix[:, part.span])
        for each in self.derived:
            each.add_to(matrix)
