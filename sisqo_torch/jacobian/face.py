"""A face of the feasible set: the rows and variables that a step holds at a limit, as if they were equalities."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.jacobian.pinned import Pinned
from sisqo_torch.step.parts import Hessian


class AllRows:
    """The only face of a problem whose constraints are all equalities."""

    violated_share = 1.0  # of the face's ‖c‖; the rest is room that the step will use up
    free_length = math.inf  # the most of a normal step that this room can account for

    def owed(self, length: float) -> float:
        """The part of a normal step's length that answers to the trust radius."""
        return max(self.violated_share * length, length - self.free_length)

    def gather(self, rows: Tensor) -> Tensor:
        return rows

    def spread(self, rows: Tensor) -> Tensor:
        """Undo `gather`, with zeros off the face."""
        return rows

    def whole(self, d: Tensor) -> Tensor:
        """Add the move that takes the held variables to their bounds."""
        return d

    def free(self, v: Tensor) -> Tensor:
        return v

    def projected(self, hessian: Hessian) -> Hessian:
        return hessian

    def residual(self, values: Tensor, alpha: float) -> Tensor:
        """Return c, given the constraints' values after the share α of the step."""
        return values


@dataclass
class Face(AllRows):
    limits: Limits
    start: Tensor  # the constraints' values at x
    sides: Tensor  # for each row and then each bounded variable: 1 at the upper limit, −1 at the lower one, or 0
    index: Tensor  # the rows on the face
    pinned: Pinned | None = None
    offset: Tensor | None = None

    def gather(self, rows: Tensor) -> Tensor:
        return rows[self.index]

    def spread(self, rows: Tensor) -> Tensor:
        return rows.new_zeros(len(self.start)).index_copy_(0, self.index, rows)

    def whole(self, d: Tensor) -> Tensor:
        return d if self.offset is None else d + self.offset

    def free(self, v: Tensor) -> Tensor:
        return v if self.pinned is None else self.pinned.free(v)

    def projected(self, hessian: Hessian) -> Hessian:
        return hessian if self.pinned is None else self.pinned.projected(hessian)

    def residual(self, values: Tensor, alpha: float) -> Tensor:
        """Subtract slacks. On the face they move straight to their limit, and off it they take up what they can.

        So c is linear in α wherever the constraints are, which lets the searches treat all rows as equalities.
        """
        (lower, upper), sides = self.limits, self.sides[: len(values)]
        first = self.start.clamp(lower, upper)
        moving = first.lerp(torch.where(sides > 0, upper, lower), alpha)
        resting = torch.add(values, self.start - first, alpha=alpha - 1).clamp_(lower, upper)
        return values - torch.where(sides == 0, resting, moving)
