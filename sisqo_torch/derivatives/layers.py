"""Finds the linear layers in a recorded graph, those that its own `autograd.grad` calls added included.

A weight's gradient is a sum, over its matrix products and their points, of the outer product of the layer's input
and its output's cotangent. A bias's is the sum of the cotangents.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

from sisqo_torch import internals

_TRANSPOSES = ("TBackward0", "PermuteBackward0", "TransposeBackward0")


class Use(NamedTuple):
    """One parameter in one layer."""

    parameter: int
    layer: int
    inputs: Tensor | None  # one row per point; `None` for a bias
    cotangent_first: bool  # in the outer product


class Layer(NamedTuple):
    output: GradientEdge
    width: int  # of the output at one point
    points_last: bool  # the weight stands on the left

    def by_point(self, cotangent: Tensor) -> Tensor:
        return cotangent.T if self.points_last else cotangent.reshape(-1, self.width)


class Layers(NamedTuple):
    layers: list[Layer]
    uses: list[Use]
    others: list[int]  # the parameters that also enter in some other way, and so have no `Use`


def find_layers(rows: Tensor, parameters: Sequence[Tensor]) -> Layers:
    index = {id(parameter): position for position, parameter in enumerate(parameters)}
    layers: list[Layer] = []
    uses: list[Use] = []
    others: set[int] = set()
    stack, seen = [rows.grad_fn], {rows.grad_fn}
    while stack:
        node: Any = stack.pop()
        found: dict[int, tuple[int, bool]] = {}
        for slot, (child, _) in enumerate(node.next_functions):
            if child is None:
                continue
            leaf, transposed = _behind_transposes(child)
            if id(leaf) in index:
                found[slot] = index[id(leaf)], transposed
            elif child not in seen:
                seen.add(child)
                stack.append(child)
        if found:
            if layer := _as_layer(node, found, parameters, len(layers), uses):
                layers.append(layer)
            others.update(position for position, _ in found.values())
    return Layers(layers, [use for use in uses if use.parameter not in others], sorted(others))


def _behind_transposes(node: Any) -> tuple[Tensor | None, bool]:
    transposed = False
    while (name := type(node).__name__) in _TRANSPOSES:
        node, transposed = node.next_functions[0][0], not transposed
    return node.variable if name == "AccumulateGrad" else None, transposed


def _as_layer(
    node: Any, found: dict[int, tuple[int, bool]], parameters: Sequence[Tensor], number: int, uses: list[Use]
) -> Layer | None:
    """Move the operands that `node` uses as a layer's weight or bias from `found` to `uses`."""
    name, edge = type(node).__name__, GradientEdge(node, 0)
    if not internals.is_unscaled(node):
        return None
    if name == "AddBackward0" and len(found) == 1:
        position = next(iter(found.values()))[0]
        if parameters[position].ndim != 1 or not len(parameters[position]):
            return None
        found.clear()
        uses.append(Use(position, number, None, True))
        return Layer(edge, len(parameters[position]), False)
    right = len(node.next_functions) - 1
    if name not in ("MmBackward0", "AddmmBackward0") or (right in found) == (right - 1 in found):
        return None
    points_last = right not in found
    position, transposed = found.pop(right - points_last)
    inputs = internals.matrix_operand(node, points_last).detach()
    cotangent_first = transposed != points_last
    width = parameters[position].shape[0 if cotangent_first else 1]
    uses.append(Use(position, number, inputs.T if points_last else inputs, cotangent_first))
    if 0 in found and not points_last and parameters[found[0][0]].shape == (width,):
        uses.append(Use(found.pop(0)[0], number, None, True))
    return Layer(edge, width, points_last)
