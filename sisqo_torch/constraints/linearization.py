"""All the constraints of a problem, and their joint linearization."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.block import Block
from sisqo_torch.constraints.check import check_derivatives
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.function import ConstraintFunction
from sisqo_torch.constraints.isolation import RandomState
from sisqo_torch.constraints.structure import label
from sisqo_torch.constraints.traced import linearize
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import ALONE, Ranks, largest, widest_dtype

_SEED = 0x515C0  # keeps the constraints' draws apart from those of the small seeds that users pick
_SEED_STRIDE = 0x9E3779B1  # gives each function its own stream, also in the low 32 bits that the CPU's generator uses


class ConstraintSet:
    """The user's constraints, by name."""

    def __init__(self, constraints: Constraints) -> None:
        self._keys: list[Any] | None = None
        self._container: type | None = None
        named: list[tuple[str, Any]]
        if isinstance(constraints, Mapping):
            self._keys, named = list(constraints), [(str(key), item) for key, item in constraints.items()]
        elif isinstance(constraints, list | tuple):
            self._container = list if isinstance(constraints, list) else tuple
            named = [(str(index), item) for index, item in enumerate(constraints)]
        else:
            named = [("", constraints)]
        self.functions = [ConstraintFunction(name, item) for name, item in named]

    def nest(self, items: list[Any]) -> Any:
        """Arrange one item per function as the user arranged the constraints."""
        if self._keys is not None:
            return dict(zip(self._keys, items, strict=True))
        return items[0] if self._container is None else self._container(items)


class Linearization:
    """The constraints at the parameters' present values `x`: this rank's rows `c`, and products with their J.

    `draw` selects the random numbers that the functions see, so that they are deterministic within a step. With
    `check`, functions whose derivatives have not been checked yet are checked.

    With several ranks, an error in a function is held back until the next `ranks.read`, where all of them raise.
    """

    def __init__(
        self,
        constraints: ConstraintSet,
        flat: FlatParameters,
        ranks: Ranks,
        draw: int,
        *,
        x: Tensor | None = None,
        check: bool = False,
    ) -> None:
        self.flat, self.ranks, self.x = flat, ranks, flat.values() if x is None else x
        self.products = 0
        self._constraints, self._draw = constraints, draw
        try:
            blocks = self._linearized(check)
        except Exception as error:
            ranks.defer(error)
            blocks = []
        self.blocks = [block for block in blocks if block.c.numel()]
        self._sizes = [block.c.numel() for block in self.blocks]
        self.c = self._join([block.c for block in self.blocks])
        self.row_count = sum(self._sizes)  # over all ranks
        self.eps = max([flat.eps, *(block.eps for block in self.blocks)])
        if ranks.size > 1:
            rows, self.eps = ranks.read([self._scalar(self.row_count)], [self._scalar(self.eps)])
            self.row_count = round(rows)
        self.nesting = constraints.nest([block.nesting for block in blocks])
        self.leaves = tuple(leaf for block in blocks for leaf in block.leaves)

    def _linearized(self, check: bool) -> list[Block]:
        ranks, blocks = self.ranks, []
        draw = self._draw * ranks.size + ranks.rank if ranks.sharded else self._draw
        for index, function in enumerate(self._constraints.functions):
            random = RandomState(self.flat.device, _SEED + draw + index * _SEED_STRIDE)
            block = linearize(function, self.flat, self.x, random)
            if check and not function.checked and block.c.numel():
                function.checked = check_derivatives(block, self.x)
            blocks.append(block)
        return blocks

    def again(self) -> "Linearization":
        """Linearize at what the parameters hold now, with the same random draws."""
        return Linearization(self._constraints, self.flat, self.ranks, self._draw)

    def _scalar(self, value: float) -> Tensor:
        return self.x.new_full((), value, dtype=widest_dtype(self.x.device))

    def _join(self, pieces: list[Tensor]) -> Tensor:
        if len(pieces) == 1:
            return pieces[0]
        return torch.cat(pieces) if pieces else self.x.new_zeros(0)

    def violations(self) -> tuple[float, dict[str, float]]:
        """Return the largest |c| overall, and in this rank's rows by name. Raises if a value is not finite."""
        leaves = self.leaves
        pieces = (self.c,) if len(leaves) == 1 else self.c.split_with_sizes([leaf.size for leaf in leaves])
        values = ALONE.read(maxima=[largest(piece) for piece in pieces]) if leaves else []
        for leaf, value in zip(leaves, values, strict=True):
            if not math.isfinite(value):
                self.ranks.defer(
                    ValueError(f"{label(leaf.name)} is not finite (NaN or inf) at the current parameters.")
                )
        overall = max(values, default=0.0)
        if self.ranks.size > 1:
            (overall,) = self.ranks.read(maxima=[self._scalar(overall)])
        return overall, {leaf.name or "constraint": value for leaf, value in zip(leaves, values, strict=True)}

    def apply(self, v: Tensor) -> Tensor:
        """Return this rank's rows of Jv, as a new tensor."""
        self.products += 1
        try:
            if len(self.blocks) == 1:
                return _unshared(self.blocks[0].apply(v), v)
            return self._join([block.apply(v) for block in self.blocks])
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
            total = _unshared(self.blocks[0].transpose(pieces[0]), w)
            for block, piece in zip(self.blocks[1:], pieces[1:], strict=True):
                total += block.transpose(piece)
            return total
        except Exception as error:
            self.ranks.defer(error)
            return torch.full_like(self.x, math.nan)

    def transpose(self, w: Tensor) -> Tensor:
        return self.ranks.total(self.local_transpose(w))

    def dense(self) -> Tensor:
        self.products += len(self.c)
        with self.ranks.together():
            pieces = [block.dense() for block in self.blocks]
        return self._join(pieces) if pieces else self.x.new_zeros(0, len(self.x))

    def value_at(self, point: Tensor) -> Tensor:
        try:
            if not any(block.reads_parameters for block in self.blocks):
                return self._join([block.value_at(point) for block in self.blocks])
            with self.flat.visiting(point, self.x):
                return self._join([block.value_here() for block in self.blocks])
        except Exception as error:
            self.ranks.defer(error)
            return torch.full_like(self.c, math.nan)

    def not_finite_error(self) -> ValueError:
        """Explain a NaN or inf that came out of the Jacobian."""
        faulty = [b for b in self.blocks if not b.transpose(torch.ones_like(b.c)).isfinite().all()]
        if not faulty:
            return ValueError(
                "The step is not finite (NaN or inf). Check the hessian and the preconditioner if you pass them, "
                "and rescale the loss or the constraints if they are near the limits of the dtype."
            )
        return ValueError(
            f"{label(faulty[0].function.name)} has a derivative that is not finite (NaN or inf) at the current "
            "parameters. Look for sqrt, norm, log or a division at zero."
        )


def _unshared(product: Tensor, given: Tensor) -> Tensor:
    """Where a function only adds or sums, autograd hands back its argument or a broadcast of it."""
    memory = 0 if product._is_zerotensor() else product.untyped_storage().data_ptr()
    if product.is_contiguous() and memory not in (0, given.untyped_storage().data_ptr()):
        return product
    return torch.empty_like(product, memory_format=torch.contiguous_format).copy_(product)
