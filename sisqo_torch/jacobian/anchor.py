"""Keeps the active rows from giving way to the loss when the damping rises.

Damping relaxes a row by tμy. The loss would then push through the limits, which calls for a longer normal step and so
for more damping still. As in an augmented Lagrangian, a share of the last y is counted as part of g, and not damped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.subproblem import ScaledSubproblem


def holding_damping(problem: ScaledSubproblem, equalities: Tensor) -> float:
    """The μ at which the active inequalities would give way by as much as the violation."""
    data = problem.data
    pressure = data.y.masked_fill(equalities, 0)
    (square,) = data.ranks.read([torch.dot(pressure, pressure)])
    return data.c_norm / give if (give := data.hessian.t * math.sqrt(square)) else math.inf


class Anchor(NamedTuple):
    y: Tensor  # of all rows
    holding: float  # past this μ, the rows give way no further

    def share(self, mu: float) -> float:
        return 1 - self.holding / mu if mu > self.holding else 0.0

    def taken_from(self, posed: ScaledSubproblem) -> ScaledSubproblem:
        """b stays as it is, and the normal step too."""
        share, data = self.share(posed.mu), posed.data
        return posed._replace(data=data._replace(y=data.y * (1 - share))) if share else posed

    def added_to(self, y: Tensor, posed: ScaledSubproblem) -> Tensor:
        """Return the whole multipliers on a face, given those of the subproblem that it was taken from."""
        share = self.share(posed.mu)
        return torch.add(y, posed.face.gather(self.y), alpha=share) if share else y
