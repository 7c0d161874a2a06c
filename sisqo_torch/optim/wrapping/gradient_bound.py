"""Keeps the force on a distant mean from running away between two measurements.

The multipliers are sized for the J that was last measured. Where J grows on the way to the limit, as an exponential's
does, the same y pulls ever harder, and one step can throw x far beyond it. So the gradient is clipped on that way, and
only there, since clipping would bias a noisy gradient near a solution. Scaling y down instead would leave the loss
unopposed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch import internals, space
from sisqo_torch.constraints.response import smoothed

_MOST_GROWTH = 2.0  # the proportional term is sized to add at most the gradient's own length


@dataclass
class GradientBound:
    length: Tensor  # the gradient's, at its largest; it does not follow the gradient down to zero at a balance
    least_share: Tensor  # of the gradient that was kept, since the last look
    reached: list[int]  # the places of the means' parameters among the optimizer's
    applies: bool = False

    @classmethod
    def started(cls, like: Tensor) -> "GradientBound":
        return cls(torch.zeros_like(like), torch.ones_like(like), [])

    def follow(self, parameters: Sequence[Tensor], reached: Sequence[Tensor]) -> None:
        identities = set(map(id, reached))
        self.reached = [place for place, parameter in enumerate(parameters) if id(parameter) in identities]

    def clip(self, reached: Sequence[Tensor], length: Tensor, presses: Tensor) -> Tensor:
        """Return the share that is kept of their gradient, which has that `length`."""
        share = (_MOST_GROWTH * self.length / length).nan_to_num_(1.0).clamp_max_(1)
        share = share.where(presses & (self.length > 0), 1.0)
        internals.scale_each([space.local(each.grad) for each in reached if each.grad is not None], share)
        self.least_share = self.least_share.minimum(share)
        return share

    def measure(self, length: Tensor, is_first: bool, least: float) -> None:
        found = length.nan_to_num(0.0, 0.0)
        self.length = self.length.maximum(found if is_first else smoothed(self.length, found)).clamp_min_(least)

    def plan(self, is_needed: bool) -> None:
        self.applies, self.least_share = is_needed, torch.ones_like(self.least_share)
