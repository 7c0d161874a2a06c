"""Why a row of c will not go to zero, from a few evaluations along its own gradient. Nothing here communicates."""

import torch
from torch import Tensor

from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization

_NEAR = 1e-2  # of ‖x‖: a linear prediction over a longer way says little
_KINK_WIDTHS = (1e-2, 2.5e-3, 6e-4)  # of ‖x‖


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
        """Whether its zero is near, and it does not change sign there: so it is with a square, a norm or |·|."""
        if not 0 < abs(self._value) < _NEAR * self._size * self._slope < float("inf"):
            return False
        # The longer ways rule out rounding, and the shorter ones a curve that crosses zero twice.
        newton = max(abs(self._value) / self._slope, self._block.eps * self._size)
        lengths = [newton * factor for factor in (1.5, 4, 16, 128, 1024) if newton * factor < self._size]
        values = (self._block.value_at(self._downhill(length))[self._index].item() for length in lengths)
        return all((value - self._limit) * self._value > 0 for value in values)

    def has_kink(self) -> bool:
        """Whether its gradient jumps nearby: a smooth one changes four times less over a quarter of the way."""
        if not (self._value and 0 < self._slope < float("inf")):
            return False
        jumps = []
        for width in _KINK_WIDTHS:
            with self._block.moved_to(self._downhill(width * self._size)) as there:
                jumps.append((there.transpose(self._unit) - self._gradient).norm().item())
        return any(narrow > max(0.7 * wide, 0.3 * self._slope) for wide, narrow in zip(jumps, jumps[1:], strict=False))


def worst_row(here: Linearization, name: str) -> Row | None:
    """Return the most violated row of the tensor that reports call `name`."""
    for block, rows in here.spans():
        first = 0
        for leaf in block.leaves:
            if leaf.size and (leaf.name or "constraint") == name and isinstance(block, Block):
                return Row(block, here.c[rows], slice(first, first + leaf.size), here.x)
            first += leaf.size
    return None
