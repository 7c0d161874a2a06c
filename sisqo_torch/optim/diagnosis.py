"""Why a row of c will not go to zero, from a few evaluations along the last step. Nothing here communicates.

A probe anywhere else could leave the function's domain, and on a device that may end the process.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization

_NEAR = 1e-2  # of ‖x‖: a linear prediction over a longer way says little
_TURN, _BISECTIONS = 0.3, 4  # the former is a change of the gradient over its length
_SQUARE = 0.4  # c·c″/c′² along the gradient, which is at least ½ for a sum of squares, and vanishes with any other c


class Row:
    """The row with the largest violation in a stretch of a block, between x and x + step."""

    def __init__(self, block: Block, c: Tensor, rows: slice, step: Tensor) -> None:
        self._block, self._step, self._index = block, step, rows.start + int(c[rows].abs().argmax())
        self._unit = torch.zeros_like(block.c)
        self._unit[self._index] = 1
        self._value, self._first, self._last = c[self._index].item(), block.transpose(self._unit), self._gradient_at(1)
        self._slope, self._turn = self._first.norm().item(), self._first.dist(self._last).item()

    @property
    def turns(self) -> bool:
        return bool(self._value) and 0 < _TURN * self._slope < self._turn < math.inf

    @property
    def _turns_near_zero(self) -> bool:
        return self.turns and abs(self._value) < _NEAR * max(self._block.x.norm().item(), 1.0) * self._slope

    def is_a_square(self) -> bool:
        """Whether its gradient turns smoothly, and vanishes with its value."""
        if not self._turns_near_zero:
            return False
        if self._hessian_product(self._step).dist(self._last - self._first) > self._turn / 2:
            return False
        direction = self._first / self._slope
        return self._value * torch.dot(direction, self._hessian_product(direction)).item() > _SQUARE * self._slope**2

    def is_a_norm(self) -> bool:
        """Whether it swings around the tip of a cone, or crosses many kinks of which none stands out."""
        if not self._turns_near_zero:
            return False
        if self._turn > self._slope and not getattr(self._block.function.declaration, "has_limits", False):
            return self._block.value_at(self._block.x + self._step)[self._index].item() * self._value > 0
        # Sorted values that meet at their limit are curved or have a single kink, and do no harm.
        return self._hessian_product(self._step).norm().item() < self._turn / 100 and not self.has_kink()

    def _hessian_product(self, v: Tensor) -> Tensor:
        block, function, flat = self._block, self._block.function, self._block.flat

        def product() -> Tensor:
            row = function.call(function.inputs(), block.x).rows[self._index]
            parts = torch.autograd.grad(row, flat.tensors, create_graph=True, allow_unused=True)
            if not (slope := torch.dot(flat.flatten(parts), v)).requires_grad:
                return torch.zeros_like(v)
            return flat.flatten(torch.autograd.grad(slope, flat.tensors, retain_graph=True, allow_unused=True))

        return function.isolated(block.random, product)

    def has_kink(self) -> bool:
        """Bisect towards the larger change of its gradient. That of a smooth one shrinks with the interval."""
        (near, first), (far, last) = (0.0, self._first), (1.0, self._last)
        for _ in range(_BISECTIONS * self.turns):
            gradient = self._gradient_at(middle := (near + far) / 2)
            if gradient.dist(last) < gradient.dist(first):
                far, last = middle, gradient
            else:
                near, first = middle, gradient
        return self.turns and first.dist(last).item() > max(_TURN * self._slope, self._turn / 2)

    def _gradient_at(self, share: float) -> Tensor:
        with self._block.moved_to(torch.add(self._block.x, self._step, alpha=share)) as there:
            return there.transpose(self._unit).clone()


def worst_row(here: Linearization, name: str, step: Tensor) -> Row | None:
    """Return the most violated row of the tensor that reports call `name`."""
    for block, rows in here.spans():
        first = 0
        for leaf in block.leaves:
            if leaf.size and (leaf.name or "constraint") == name and isinstance(block, Block):
                return Row(block, here.c[rows], slice(first, first + leaf.size), step)
            first += leaf.size
    return None
