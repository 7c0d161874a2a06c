"""What the last operations of a recorded graph tell about its function."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch import internals

_JOINS = {"Cat", "Stack", "View", "Unsqueeze", "Select", "ToCopy"}
LINEAR = {*_JOINS, "Add", "Sub", "Rsub", "Mul", "Div", "Neg"}
_SUMS = {"Sum", "Mean"}
_EXTREMA = {"Max", "Min", "Amax", "Amin"}
_HINGES = {"Abs", "Relu", "Clamp", "ClampMin", "ClampMax", "Maximum", "Minimum"}


class Shape(NamedTuple):
    is_piecewise_norm: bool  # an extremum or a sum of absolute values, but for linear operations
    has_kinks: bool  # the same with hinges too
    is_squares: bool  # a sum of squares, whose gradient vanishes at zero
    is_norm: bool  # a sum of norms or absolute values, which has a kink at zero


def operation(node: Any) -> str:
    return node.name().partition("Backward")[0]


def _children(node: Any) -> list[Any]:
    return [child for child, _ in node.next_functions]


def nodes(root: Any, descends: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """Yield each node once, going below only those that `descends` accepts."""
    pending, seen = [root], set()
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            pending += _children(node) if descends(node) else ()


def shape_of(rows: Tensor) -> Shape:
    def last(root: Any) -> list[Any]:
        return list(nodes(root, lambda node: operation(node) in LINEAR | _SUMS))

    ends = last(rows.grad_fn)
    summed = {operation(node) for end in ends if operation(end) in _SUMS for node in last(end)}
    has_extremum = any(operation(end) in _EXTREMA or internals.norm_order(end) in (1, torch.inf) for end in ends)
    parts = [
        node for node in nodes(rows.grad_fn, lambda node: operation(node) in _JOINS) if operation(node) not in _JOINS
    ]
    return Shape(
        has_extremum or "Abs" in summed,
        has_extremum or bool(_HINGES & set(map(operation, ends))),
        any(_is_sum_of(part, _is_square) for part in parts),
        any(_is_sum_of(part, lambda node: operation(node) == "Abs" or "Norm" in operation(node)) for part in parts),
    )


def _is_square(node: Any) -> bool:
    name, edges = operation(node), node.next_functions
    if name in ("Mul", "Dot"):
        return edges[0] == edges[1]
    return name == "MseLoss" or (
        name == "Pow" and isinstance(power := internals.exponent(node), int | float) and power == 2
    )


def _is_sum_of(root: Any, is_term: Callable[[Any], bool]) -> bool:
    """Whether it only adds up and scales such terms. A constant that is added has no node, and rules that out."""

    def passes(node: Any) -> bool:
        name, children = operation(node), _children(node)
        scales = (
            name in ("Mul", "Div") and sum(child is not None for child in children) == 1 and children[0] is not None
        )
        return name in _SUMS | _JOINS or scales or (name == "Add" and None not in children)

    return all(passes(node) or is_term(node) for node in nodes(root, passes))
