"""The general route to rows of J: a backward pass for each, batched by `vmap` where that works."""

import warnings
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import Leaf
from sisqo_torch.derivatives.function import ConstraintFunction, raise_if_out_of_memory
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.pullback import AutogradPullback
from sisqo_torch.derivatives.tracing import EachResult
from sisqo_torch.flat import FlatParameters

_ROWS_PER_BATCH = 64
_ENTRIES_PER_BATCH = 2**22


class Linearized(Protocol):
    """One function at one point."""

    function: ConstraintFunction
    flat: FlatParameters
    random: RandomState
    x: Tensor
    c: Tensor
    leaves: tuple[Leaf, ...]
    eps: float
    pullback: Callable[[Tensor, bool], Tensor]

    def transpose(self, w: Tensor) -> Tensor: ...


def unfactored_rows(block: Linearized, chosen: Tensor | None) -> Tensor:
    """Return J, or these rows of it."""
    function = block.function
    if function.batches_rows is not False and len(block.c if chosen is None else chosen) > 1:
        try:
            with function.named:
                return _batched(block, chosen)
        except RuntimeError as error:
            raise_if_out_of_memory(error)
            function.batches_rows = False
            function.note(
                "vmap cannot batch its backward pass, so J is formed row by row", error, is_costly=len(block.c) > 10
            )
    return torch.stack([block.transpose(row) for row in _identity(block, chosen)])


def _batched(block: Linearized, chosen: Tensor | None) -> Tensor:
    function = block.function
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*performance drop")
        by_points = function.pointwise and function.mode == "func" and chosen is None
        matrix = _by_points(block) if by_points else _by_rows(block, chosen)
    if function.batches_rows is None:  # vmap gets some operations wrong without a word, cdist among them
        w = torch.arange(1, len(matrix) + 1, dtype=block.c.dtype, device=block.c.device).sin_()
        size, whole = matrix.norm(), w if chosen is None else torch.zeros_like(block.c).index_copy_(0, chosen, w)
        if (w @ matrix - block.transpose(whole)).norm() > max(block.eps**0.5, 16 * block.eps) * size:
            raise RuntimeError("its result disagrees with Jᵀw")
        function.batches_rows = True if size > 0 else None
    return matrix


def _identity(block: Linearized, chosen: Tensor | None) -> Tensor:
    rows = torch.arange(len(block.c), device=block.c.device)
    return ((rows if chosen is None else chosen)[:, None] == rows).to(block.c.dtype)


def _largest_result(block: Linearized) -> int:
    """Each row of a batch has its own cotangent of every intermediate result, and holds two at a time."""
    function = block.function
    if function.largest_result is None or function.largest_result[0] != block.leaves:
        sizes = [0]

        def call() -> None:
            with EachResult(lambda result: sizes.append(result.numel())):
                function.call(function.inputs(), block.x)

        function.isolated(block.random, call)
        function.largest_result = block.leaves, max(sizes)
    return function.largest_result[1]


def _by_rows(block: Linearized, chosen: Tensor | None = None) -> Tensor:
    batch = max(1, min(_ROWS_PER_BATCH, _ENTRIES_PER_BATCH // max(len(block.x), 2 * _largest_result(block))))
    one_row = block.pullback.batchable if isinstance(block.pullback, AutogradPullback) else block.transpose
    weights = _identity(block, chosen)
    matrix = weights.new_empty(len(weights), len(block.x))
    for rows, part in zip(weights.split(batch), matrix.split(batch), strict=True):
        part.copy_(torch.vmap(one_row)(rows))
    return matrix


def _by_points(block: Linearized) -> Tensor:
    function, flat = block.function, block.flat

    def rows(x: Tensor, *point: Tensor) -> Tensor:
        with function.substituted(flat, x) as inputs:
            return function.lay_out(function.fn(inputs[0], *point), x).rows

    points = function.inputs()[1:]
    if any(tensor.requires_grad for tensor in points):  # the points may be parameters themselves
        return _by_rows(block)
    count, sizes = len(points[0]), [leaf.size // len(points[0]) for leaf in block.leaves]
    gradient = torch.func.grad(lambda *a: rows(*a)[0]) if sum(sizes) == 1 else torch.func.jacrev(rows)
    over_points = torch.vmap(lambda *point: gradient(block.x, *point), randomness="different")
    by_point = function.isolated(block.random, lambda: over_points(*points))
    pieces = [piece.flatten(0, 1) for piece in by_point.reshape(count, -1, flat.size).split_with_sizes(sizes, 1)]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
