"""Finds the layers in a recorded graph, those that its own `autograd.grad` calls added included.

There are two rules. A matrix product's weight gets a sum, over its points, of the outer product of the layer's input
and its output's cotangent. An operand that is broadcast over the points, as a bias or a gain is, gets the sum of its
own cotangents there. Either may be a parameter, or any function of parameters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.graph import GradientEdge

from sisqo_torch import internals
from sisqo_torch.derivatives.shape import nodes, operation

_TRANSPOSES = {"T", "Permute", "Transpose"}
_PRODUCTS = {"Mm", "Addmm"}
_ENTRY_BY_ENTRY = {"Add", "Sub", "Mul", "Div", "Pow", "Lerp", "Addcmul", "Addcdiv"}
# What lies behind an operand: parameters alone, those and a matrix product, or an input that requires a gradient.
_PARAMETERS, _A_PRODUCT, _AN_INPUT = range(1, 4)


class Layer(NamedTuple):
    output: GradientEdge
    points: int
    points_last: bool = False  # the weight stands on the left

    def by_point(self, cotangent: Tensor) -> Tensor:
        return cotangent.T if self.points_last else cotangent.reshape(self.points, -1)


class Use(NamedTuple):
    """One weight or broadcast operand in one layer."""

    source: int  # a parameter's position, or past those the position among the derived tensors
    layer: int
    inputs: Tensor | None = None  # of a weight, one row per point
    cotangent_first: bool = True  # in its outer product
    operand: tuple[int, tuple[int, ...]] | None = None  # its slot, and its shape with the points first

    def cotangents(self, layer: Layer, cotangent: Tensor) -> Tensor:
        """One row per point."""
        if self.operand is not None:
            cotangent = internals.unreduced_backward(layer.output.node, cotangent)[self.operand[0]]
            cotangent = cotangent.detach().sum_to_size(self.operand[1])
        return layer.by_point(cotangent)


class Layers:
    """The layers behind `rows`. Without `derives`, weights must be parameters, and broadcast operands biases.

    Attributes:
        derived: the tensors that are functions of parameters, and serve as weights or operands.
        others: the parameters that also enter in some other way, and so have no `Use`.
    """

    def __init__(self, rows: Tensor, parameters: Sequence[Tensor], derives: bool) -> None:
        self._index = {id(parameter): position for position, parameter in enumerate(parameters)}
        self._derives = derives
        self.layers: list[Layer] = []
        self.uses: list[Use] = []
        self.derived: list[GradientEdge] = []
        others: set[int] = set()
        pending, seen = [rows.grad_fn], {None, rows.grad_fn}
        while pending:
            node: Any = pending.pop()
            name = operation(node)
            taken = (
                self._product(node) if name in _PRODUCTS else self._broadcast(node) if name in _ENTRY_BY_ENTRY else ()
            )
            for slot, (child, _) in enumerate(node.next_functions):
                if slot not in taken and child not in seen:
                    seen.add(child)
                    pending.append(child)
            if (position := self._position(node)) is not None:
                others.add(position)
        self.others, self.uses = sorted(others), [use for use in self.uses if use.source not in others]

    def reached_from(self, edge: GradientEdge) -> list[int]:
        """The parameters behind a derived tensor, but for the `others`."""
        return sorted({*map(self._position, nodes(edge.node))} - {None, *self.others})  # type: ignore[arg-type]

    def _position(self, node: Any) -> int | None:
        return self._index.get(id(getattr(node, "variable", None)))

    def _source(self, edge: GradientEdge) -> int:
        if (position := self._position(edge.node)) is not None:
            return position
        if edge not in self.derived:
            self.derived.append(edge)
        return len(self._index) + self.derived.index(edge)

    def _behind(self, node: Any) -> int | None:
        """`None` for a constant, and 0 for a parameter."""
        if node is None or self._position(node) is not None:
            return None if node is None else 0
        found = _PARAMETERS if self._derives else _AN_INPUT
        for each in nodes(node) if self._derives else ():
            if hasattr(each, "variable") and self._position(each) is None:
                return _AN_INPUT
            found = _A_PRODUCT if operation(each) in _PRODUCTS else found
        return found

    def _product(self, node: Any) -> set[int]:
        """Add the layer of a matrix product, and return the slots that hold its weight and bias."""
        edges, last = node.next_functions, len(node.next_functions) - 1
        (left, left_turns), (right, right_turns) = _behind_transposes(edges[-2]), _behind_transposes(edges[-1])
        points_last = self._weight_is_left(left.node, right.node, bool(right_turns))
        if points_last is None or not internals.is_unscaled(node):
            return set()
        weight, turns = (left, left_turns) if points_last else (right, right_turns)
        inputs, number = internals.matrix_operand(node, points_last).detach(), len(self.layers)
        inputs, cotangent_first = inputs.T if points_last else inputs, bool(turns % 2) != points_last
        self.layers.append(Layer(GradientEdge(node, 0), len(inputs), points_last))
        self.uses.append(Use(self._source(weight), number, inputs, cotangent_first))
        bias, width = GradientEdge(*edges[0]), internals.result_shape(GradientEdge(node, 0))[1]
        has_bias = last == 2 and not points_last and self._behind(bias.node) in (0, _PARAMETERS)
        if has_bias and internals.result_shape(bias) == (width,):
            self.uses.append(Use(self._source(bias), number))
            return {0, last}
        return {last - points_last}

    def _weight_is_left(self, left: Any, right: Any, is_right_transposed: bool) -> bool | None:
        """A guess, which the comparison with Jᵀw tests. `None` says that neither operand is a weight."""
        is_left, is_right = (self._position(node) is not None for node in (left, right))
        if is_left or is_right:
            return None if is_left and is_right else is_left
        behind_left, behind_right = self._behind(left), self._behind(right)
        if behind_right is None:
            return None
        if behind_left is not None and behind_left < behind_right:
            return True
        is_weight = behind_right == _A_PRODUCT and (behind_left is not None or is_right_transposed)
        return False if behind_right == _PARAMETERS or is_weight else None

    def _broadcast(self, node: Any) -> set[int]:
        """Add a layer for each operand that is the same at all points, and return their slots."""
        output, taken = GradientEdge(node, 0), set()
        shape = internals.result_shape(output)
        for slot, edge in enumerate(GradientEdge(*pair) for pair in node.next_functions):
            if edge.node is None or (own := internals.result_shape(edge)) == shape:
                continue
            own = (1,) * (len(shape) - len(own)) + own
            leading = next((axis for axis, size in enumerate(own[:-1]) if size != 1), max(len(own) - 1, own == (1,)))
            allowed = self._derives or (operation(node) == "Add" and own[-1] == shape[-1])
            if allowed and leading and math.prod(shape) and self._behind(edge.node) in (0, _PARAMETERS):
                operand = slot, shape[:leading] + own[leading:]
                self.uses.append(Use(self._source(edge), len(self.layers), operand=operand))
                self.layers.append(Layer(output, math.prod(shape[:leading])))
                taken.add(slot)
        return taken


def _behind_transposes(pair: tuple[Any, int]) -> tuple[GradientEdge, int]:
    """Return what is transposed, and how many times."""
    turns = 0
    while pair[0] is not None and operation(pair[0]) in _TRANSPOSES:
        pair, turns = pair[0].next_functions[0], turns + 1
    return GradientEdge(*pair), turns
