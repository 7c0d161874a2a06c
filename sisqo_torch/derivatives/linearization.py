"""The joint linearization of a problem's constraints."""

import itertools
import math
from collections.abc import Sequence
from contextlib import nullcontext

import torch
from torch import Tensor

from sisqo_torch import internals
from sisqo_torch.constraints.limits import Limits
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.check import check_derivatives
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.domain import within_domain
from sisqo_torch.derivatives.factors import Factors, Plain
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.rounding import could_be_rounding, rounding_bound
from sisqo_torch.derivatives.sampling import EstimatedBlock, Sampler
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import Ranks, widest_dtype

_MOST_PLAIN_ROWS = 32  # rows that do not come in factors are held whole beside those that do, at a product each
_SEED = 0x515C0  # keeps the constraints' draws apart from those of the small seeds that users pick
_SEED_STRIDE = 0x9E3779B1  # gives each function its own stream, also in the low 32 bits that the CPU's generator uses
_STREAM_STRIDE = 0x2545F491  # and each of the user's seeds


class Linearization:
    """The constraints at the parameters' present values `x`: this rank's rows, and products with their J.

    `values` is what the functions returned, and `c` is how far that lies outside `limits`, if there are any.

    `seed` and `stream` select the random numbers that the functions see, so that they are deterministic within a step.
    With `check`, functions not yet checked have their derivatives checked. `estimates` stand for the expectations.

    With several ranks, an error in a function is held back until the next `ranks.read`, where all of them raise.
    """

    def __init__(
        self,
        constraints: ConstraintSet,
        flat: FlatParameters,
        ranks: Ranks,
        seed: int,
        *,
        x: Tensor | None = None,
        stream: int = 0,
        check: bool = False,
        estimates: Sequence[EstimatedBlock] = (),
    ) -> None:
        self.flat, self.ranks, self.x = flat, ranks, flat.values() if x is None else x
        self.products = 0
        self.reaches_outside = False  # of the flat vector, on some rank; it then serves for nothing else
        self.factors: list[Factors] = []  # one for each block, after `factor`
        self.constraints, self.seed, self.stream, self.estimates = constraints, seed, stream, estimates
        try:
            blocks = self._linearized(check)
            self.limits = self._limits(blocks)
        except Exception as error:
            ranks.defer(error)
            blocks, self.limits = [], None
        self.blocks = [block for block in blocks if block.c.numel()]
        self._sizes = [block.c.numel() for block in self.blocks]
        self.values = self.join([block.c for block in self.blocks])
        self.c = self.values if self.limits is None else self.limits.outside(self.values)
        self.row_count = sum(self._sizes)  # over all ranks
        self.eps = max([flat.eps, *(block.eps for block in self.blocks)])
        if ranks.size > 1:
            maxima = [self.scalar(self.eps), self.scalar(self.reaches_outside)]
            rows, self.eps, outside = ranks.read([self.scalar(self.row_count)], maxima)
            self.row_count, self.reaches_outside = round(rows), bool(outside)
        self.nesting = constraints.declared.nest({block.function.name: block.nesting for block in blocks})
        self.leaves = tuple(leaf for block in blocks for leaf in block.leaves)

    def _linearized(self, check: bool) -> list[Block | EstimatedBlock]:
        ranks, estimates = self.ranks, iter(self.estimates)
        blocks: list[Block | EstimatedBlock] = []
        seed = self.seed * ranks.size + ranks.rank if ranks.sharded else self.seed
        for index, function in enumerate(self.constraints.functions):
            if function.batches is not None:
                blocks.append(next(estimates))
                continue
            random = RandomState(self.flat.device, _SEED + seed + index * _SEED_STRIDE + self.stream * _STREAM_STRIDE)
            with function.named:
                block = Block(function, self.flat, self.x, random)
                self.reaches_outside |= bool(block.c.numel()) and block.reaches_outside()
                if check and not function.checked and block.c.numel() and not self.reaches_outside:
                    function.checked = check_derivatives(block)
            blocks.append(block)
        return blocks

    def _limits(self, blocks: list[Block | EstimatedBlock]) -> Limits | None:
        if not self.constraints.has_limits:
            return None
        found = self.constraints.limits_over([block.leaves for block in blocks], self.x)
        return Limits(self.join([pair.lower for pair in found]), self.join([pair.upper for pair in found]))

    def again(self, bends: bool = True) -> "Linearization":
        """Linearize at what the parameters hold now, with the same draws. Without `bends`, estimates stay linear."""
        x = self.flat.values()
        estimates = [block.moved(x, self.ranks if bends else None) for block in self.estimates]
        return Linearization(
            self.constraints, self.flat, self.ranks, self.seed, x=x, stream=self.stream, estimates=estimates
        )

    @property
    def has_exact_rows(self) -> bool:
        """On any rank."""
        copies = self.ranks.size if self.ranks.sharded else 1
        return self.row_count > copies * sum(len(block.c) for block in self.estimates)

    @property
    def exact_blocks(self) -> list[Block]:
        return [block for block in self.blocks if isinstance(block, Block)]

    def reached(self) -> list[bool]:
        """Which parameters the exact rows of any rank depend on."""
        found = [[False] * len(self.flat.tensors)]
        with self.ranks.together():
            found += [block.reached(self.flat.tensors) for block in self.exact_blocks]
        return list(map(bool, self.ranks.agree(*map(any, zip(*found, strict=True)))))

    def spans(self) -> list[tuple[Block | EstimatedBlock, slice]]:
        ends = [0, *itertools.accumulate(self._sizes)]
        return list(zip(self.blocks, map(slice, ends, ends[1:]), strict=True))

    def estimated_spans(self) -> list[tuple[EstimatedBlock, slice]]:
        return [(block, rows) for block, rows in self.spans() if isinstance(block, EstimatedBlock)]

    def rounding_in(self, change: Tensor, scale: Tensor | None = None) -> Tensor:
        """Mark the rows of the functions whose part of `change`, between two calls at one point, is only rounding."""
        marks = torch.zeros_like(change, dtype=torch.bool)
        with self.ranks.together():
            for block, rows in self.spans():
                own, factors = change[rows], 1.0 if scale is None else scale[rows]
                if isinstance(block, Block) and own.any():
                    marks[rows] = (own * factors).norm() <= rounding_bound(block, own, factors)
        return marks

    def differs_from(self, values: Tensor) -> bool:
        """Whether these values, from this very point, are too far from its own to be rounding, on any rank."""
        with self.ranks.together():
            exact = [(block, rows) for block, rows in self.spans() if isinstance(block, Block)]
            same = all(could_be_rounding(block, values[rows] - block.c) for block, rows in exact)
        return bool(self.ranks.agree(not same)[0])

    def standard_errors(self) -> Tensor:
        errors = [torch.zeros_like(b.c) if isinstance(b, Block) else b.variance.sqrt() for b in self.blocks]
        return self.join(errors)

    def scalar(self, value: float) -> Tensor:
        return self.x.new_full((), value, dtype=widest_dtype(self.x.device))

    def join(self, pieces: list[Tensor]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        return torch.cat(pieces) if pieces else self.x.new_zeros(0)

    def prepare_apply(self) -> None:
        for block in self.factors or self.blocks:
            if isinstance(block, Block):
                block.prepare_apply()

    def apply(self, v: Tensor) -> Tensor:
        """Return this rank's rows of Jv, as a new tensor."""
        self.products += 1
        try:
            pieces = [source.apply(v) for source in self.factors or self.blocks]
            return _unshared(pieces[0], v) if len(pieces) == 1 else self.join(pieces)
        except Exception as error:
            self.ranks.defer(error)
            return torch.full_like(self.c, math.nan)

    def local_transpose(self, w: Tensor) -> Tensor:
        """Return this rank's share of Jᵀw, as a new tensor."""
        self.products += 1
        if not self.blocks:
            return torch.zeros_like(self.x)
        try:
            pieces = (w,) if len(self.blocks) == 1 else w.split_with_sizes(self._sizes)
            sources: Sequence[Block | EstimatedBlock | Factors] = self.factors or self.blocks
            first, *rest = sources
            total = _unshared(first.transpose(pieces[0]), w)
            for source, piece in zip(rest, pieces[1:], strict=True):
                if isinstance(source, Block):
                    source.add_transposed(piece, total)
                else:
                    total += source.transpose(piece)
            return total
        except Exception as error:
            self.ranks.defer(error)
            return torch.full_like(self.x, math.nan)

    def transpose(self, w: Tensor) -> Tensor:
        return self.ranks.total(self.local_transpose(w))

    def by_block(self, chosen: Tensor) -> list[tuple[slice, Tensor]]:
        """Split ascending rows into each block's stretch of them, and their places in that block."""
        if len(self.blocks) == 1:
            return [(slice(None), chosen)]
        firsts = [0, *itertools.accumulate(self._sizes)]
        ends = torch.searchsorted(chosen, chosen.new_tensor(firsts)).tolist()
        return [(part, chosen[part] - first) for first, part in zip(firsts, map(slice, ends, ends[1:]), strict=False)]

    def dense(self, chosen: Tensor | None = None) -> Tensor:
        """Return this rank's rows of J, or those at these ascending positions."""
        self.products += len(self.c if chosen is None else chosen)
        with self.ranks.together():
            if chosen is None:
                pieces = [block.dense() for block in self.blocks]
            else:
                parts = zip(self.blocks, self.by_block(chosen), strict=True)
                pieces = [block.dense(rows) for block, (_, rows) in parts if len(rows)]
        return self.join(pieces) if pieces else self.x.new_zeros(0, len(self.x))

    def comes_in_factors(self) -> bool:
        """Whether all but a few rows of J do, on every rank."""
        return self._found_factors() is not None

    def factor(self) -> bool:
        """Take all later products from factors of J, if it comes in them."""
        if (found := self._found_factors()) is None:
            return False
        with self.ranks.together():
            self.factors = [
                factors or Factors((len(block.c), len(self.x)), [Plain(0, block.dense())])
                for block, factors in zip(self.blocks, found, strict=True)
            ]
        return True

    def _found_factors(self) -> list[Factors | None] | None:
        with self.ranks.together():
            found = [block.factors() for block in self.blocks]
            others = sum(size for size, factors in zip(self._sizes, found, strict=True) if factors is None)
        most, structured = self.ranks.agree(others, any(found))
        return found if structured and most <= _MOST_PLAIN_ROWS else None

    def trust_factors(self) -> None:
        """Put off the check of their structure, which would take a read of its own, until `doubt` is read."""
        for block in self.exact_blocks:
            block.doubts = []

    def doubt(self) -> list[Tensor]:
        """Flags for a read, of which one is set if the factors are wrong. Every rank has equally many."""
        doubts = [flag for block in self.exact_blocks for flag in block.doubts or ()]
        return doubts if self.ranks.size == 1 else [sum(doubts, self.scalar(0))]

    def distrust_factors(self) -> None:
        self.factors = []
        for block in self.exact_blocks:
            block.distrust_factors()

    def value_at(self, point: Tensor) -> Tensor:
        """The values are NaN outside the domain, also of a function that raises there."""

        def there() -> Tensor:
            with self.flat.visiting(point, self.x) if len(self.blocks) > len(self.estimates) else nullcontext():
                return self.join([b.value_here() if isinstance(b, Block) else b.value_at(point) for b in self.blocks])

        try:
            values = within_domain(there, lambda: [block.value_at(self.x) for block in self.blocks])
            return torch.full_like(self.c, math.nan) if values is None else values
        except Exception as error:
            self.ranks.defer(error)
            return torch.full_like(self.c, math.nan)


def linearize_outside_a_step(
    constraints: ConstraintSet, flat: FlatParameters, ranks: Ranks, seed: int, batches: int
) -> Linearization:
    """Expectations are averaged over that many batches."""
    x = flat.values()
    estimates = [Sampler(each, flat, x, ranks, seed, False).estimate(batches, batches) for each in constraints.expected]
    return Linearization(constraints, flat, ranks, seed, x=x, estimates=estimates)


def _unshared(product: Tensor, given: Tensor) -> Tensor:
    """Where a function only adds or sums, autograd hands back its argument or a broadcast of it."""
    memory = 0 if internals.has_no_memory(product) else product.untyped_storage().data_ptr()
    if product.is_contiguous() and memory not in (0, given.untyped_storage().data_ptr()):
        return product
    return torch.empty_like(product, memory_format=torch.contiguous_format).copy_(product)
