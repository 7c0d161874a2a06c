"""H⁻¹ of another optimizer, as one number for each tensor: the length of its step over that of the gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_SMOOTHING = 0.3
_USUAL_MOMENTUM = 0.9
_SHORT_STEP = 1e-3  # the length of a step, over all the parameters, that is taken to be harmless


class Rates(NamedTuple):
    lr: float  # the largest of the groups'
    earlier_peak: float  # the largest before this step
    momentum: float  # the largest of the groups'
    is_adaptive: bool  # it divides the gradient by its size, as Adam, RMSprop, Lion and Muon do

    @classmethod
    def of(cls, groups: Sequence[Mapping[str, Any]], lr: float, earlier_peak: float) -> "Rates":
        """The groups are read under the names that torch's own optimizers use."""
        found = (group["betas"][0] if "betas" in group else group.get("momentum") for group in groups)
        momentum = max(_USUAL_MOMENTUM if each is None else float(each) for each in found)
        return cls(lr, earlier_peak, momentum, any("betas" in group or "eps" in group for group in groups))

    @property
    def peak(self) -> float:
        return max(self.lr, self.earlier_peak) or math.inf

    @property
    def decay(self) -> float:
        return self.lr / self.peak

    @property
    def least_gradient(self) -> float:
        """A length that a force may always have, since y would need hundreds of steps to outgrow a rounding error.

        An adaptive optimizer takes a full step on any force, and a warm-up would lengthen the step on this one.
        """
        return 0.0 if self.is_adaptive or self.lr > self.earlier_peak else _SHORT_STEP / self.peak

    @property
    def friction(self) -> float:
        """The share of its velocity that x loses in a step, relative to that under the usual momentum."""
        return max(1 - self.momentum, 0.0) / (1 - _USUAL_MOMENTUM)


def step_per_gradient(steps: Tensor, gradients: Tensor, rates: Rates) -> Tensor:
    """From the norms of each tensor's step and gradient. It is stated for a learning rate of 1.

    Where there is no gradient at all, it is taken to be that of plain gradient descent.
    """
    found = (steps / gradients).nan_to_num_(0.0, 0.0, 0.0) / rates.lr
    return found.where(gradients.any(), 1.0)


def smoothed(old: Tensor, new: Tensor) -> Tensor:
    """A running geometric mean, in which 0 stands for no measurement."""
    new = new.nan_to_num(0.0, 0.0, 0.0)
    return torch.where((old > 0) & (new > 0), old * (new / old) ** _SMOOTHING, old.maximum(new))
