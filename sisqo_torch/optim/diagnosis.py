"""Why a row of c will not go to zero, from a few evaluations along its own gradient. Nothing here communicates."""

import torch
from torch import Tensor

from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization

_NEAR = 1e-2  # of ‖x‖: a linear prediction over a longer way says little
_KINK, _BISECTIONS = 0.3, 4  # the former is a jump over the gradient's length
_STRAIGHT = 1.5  # the slope's growth over twice the way: none for |·|, and twofold or more for a square


class Row:
    """The row with the largest violation in a stretch of a block."""

    def __init__(self, block: Block, c: Tensor, rows: slice, x: Tensor) -> None:
        self._block, self._x, self._size = block, x, max(x.norm().item(), 1.0)
        self._index = rows.start + int(c[rows].abs().argmax())
        self._unit = torch.zeros_like(block.c)
        self._unit[self._index] = 1
        self._value, self._gradient = c[self._index].item(), block.transpose(self._unit)
        self._limit = (block.c[self._index] - c[self._index]).item()
        self._slope = self._gradient.norm().item()

    def _downhill(self, length: float) -> Tensor:
        point = torch.add(self._x, self._gradient, alpha=-length / self._slope * (1 if self._value > 0 else -1))
        if not torch.equal(self._block.flat.inside(point), point):
            raise ValueError("The probe is outside the bounds.")
        return point

    def only_touches_zero(self) -> bool:
        """Whether its zero is near, and it turns back there: so it is with a square, a norm or |·|.

        One of several sorted values only levels off, as the next takes its place.
        """
        if not 0 < abs(self._value) < _NEAR * self._size * self._slope < float("inf"):
            return False
        # The longer ways rule out rounding, and the shorter ones a curve that crosses zero twice.
        newton = self._newton
        lengths = [newton * factor for factor in (1.5, 4, 16, 128, 1024) if newton * factor < self._size]
        return all(self._share_left(length) > 0 for length in lengths) and self._share_left(16 * newton) > 2

    def rises_straight(self) -> bool:
        """Whether it does past its turn, as a sum of many |·| does, though no one of their kinks stands out."""
        near, middle, far = (self._share_left(factor * self._newton) for factor in (4, 8, 16))
        return (far - middle) / 8 < _STRAIGHT * (middle - near) / 4

    @property
    def _newton(self) -> float:
        """The way to its zero, were it linear."""
        return max(abs(self._value) / self._slope, self._block.eps * self._size)

    def _share_left(self, length: float) -> float:
        return (self._block.value_at(self._downhill(length))[self._index].item() - self._limit) / self._value

    def has_kink(self) -> bool:
        """Whether its gradient jumps nearby, on either side."""
        if not (self._value and 0 < self._slope < float("inf")):
            return False
        return any(self._jumps_within(side * _NEAR * self._size) for side in (1, -1))

    def _jumps_within(self, length: float) -> bool:
        """Bisect towards the larger change. That of a smooth gradient shrinks with the interval."""
        (near, first), (far, last) = (0.0, self._gradient), (length, self._gradient_at(length))
        least = max(_KINK * self._slope, first.dist(last).item() / 2)
        for _ in range(_BISECTIONS):
            if not first.dist(last) > least:
                return False
            gradient = self._gradient_at(middle := (near + far) / 2)
            if gradient.dist(last) < gradient.dist(first):
                far, last = middle, gradient
            else:
                near, first = middle, gradient
        return bool(first.dist(last) > least)

    def _gradient_at(self, length: float) -> Tensor:
        with self._block.moved_to(self._downhill(length)) as there:
            return there.transpose(self._unit).clone()


def worst_row(here: Linearization, name: str) -> Row | None:
    """Return the most violated row of the tensor that reports call `name`."""
    for block, rows in here.spans():
        first = 0
        for leaf in block.leaves:
            if leaf.size and (leaf.name or "constraint") == name and isinstance(block, Block):
                return Row(block, here.c[rows], slice(first, first + leaf.size), here.x)
            first += leaf.size
    return None
