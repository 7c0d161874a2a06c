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

from sisqo_torch import space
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

    def clip(self, parameters: Sequence[Tensor], presses: Tensor, like: Tensor) -> Tensor:
        """Return the share of the gradient that is kept."""
        share = (_MOST_GROWTH * self.length / self._norm(parameters, like)).clamp_max_(1)
        share = share.where(presses & (self.length > 0) & (share == share), 1.0)
        for place in self.reached:
            if (grad := parameters[place].grad) is not None:
                space.local(grad).mul_(share)
        self.least_share = self.least_share.minimum(share)
        return share

    def measure(self, parameters: Sequence[Tensor], like: Tensor, is_first: bool) -> None:
        found = self._norm(parameters, like).nan_to_num_(0.0, 0.0)
        self.length = self.length.maximum(found if is_first else smoothed(self.length, found))

    def plan(self, is_needed: bool) -> None:
        self.applies, self.least_share = is_needed, torch.ones_like(self.least_share)

    def _norm(self, parameters: Sequence[Tensor], like: Tensor) -> Tensor:
        return space.gradient_norms([parameters[place] for place in self.reached], like).norm()
