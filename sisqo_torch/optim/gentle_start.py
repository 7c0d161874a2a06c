"""Eases the constraints in, so that they do not pull an untrained network into a feasible but useless state.

With damping μ the step is an implicit one on the loss plus a quadratic penalty of weight 1/(tμ). The gentle start
holds μ above a falling floor, and the normal step inside a growing radius: from where the constraints hardly count,
to where the trust region can take over.
"""

import math
from typing import NamedTuple

from torch import Tensor

_FIRST_DAMPING, _LAST_DAMPING = 1e3, 1e-5
_FIRST_RADIUS, _MOST_RADIUS = 2e-3, 0.6  # in lr·√n, the longest step with which Adam can answer
_RADIUS_GROWTH = 3e4
_LEAST_LR = 1e-2  # a bound set by a smaller lr would put the work off until the lr has decayed
_DECAYED = 0.4  # the share of its peak at which the learning rate ends the gentle start
_LEVEL = 0.1  # the loss has levelled off when it falls at less than this share of its fastest rate
_SMOOTHING = 0.05
_SATISFIED = 0.9  # once this share of the normal step's gain is real, the floor holds nothing back
_RELEASE = 0.012  # then, and afterwards, the floor falls by a fifth per step; dropping it at once jolts the network
_GONE = 2.0


class GentleStart(NamedTuple):
    progress: float = 0.0  # it is over at 1
    active: bool = False  # during the last step
    peak_lr: float = 0.0
    fall: float = 0.0  # running mean of the fall of the loss per step
    fastest_fall: float = 0.0
    last_step: Tensor | None = None

    @property
    def least_damping(self) -> float:
        return _FIRST_DAMPING * (_LAST_DAMPING / _FIRST_DAMPING) ** self.progress if self.progress < _GONE else 0.0

    def most_radius(self, size: int) -> float:
        if not self.active:
            return math.inf
        growing = self.peak_lr * _FIRST_RADIUS * _RADIUS_GROWTH**self.progress
        return math.sqrt(size) * min(growing, _MOST_RADIUS * max(self.peak_lr, _LEAST_LR))

    def before_step(self, lr: float, rise: float, most_steps: int) -> "GentleStart":
        """`rise` is the new gradient times the last step: the optimizer never sees the loss itself."""
        peak = max(self.peak_lr, lr)
        if self.progress >= 1 or not most_steps:
            return GentleStart(min(self.progress + _RELEASE, _GONE) if most_steps else _GONE, peak_lr=peak)
        fall = self.fall - _SMOOTHING * (self.fall + rise)
        fastest = max(self.fastest_fall, fall)
        pace = (2 if fall <= _LEVEL * fastest else 1) / most_steps if self.active else 0.0
        # The root makes this rise about linearly under a cosine decay.
        decay = math.sqrt((1 - lr / peak) / (1 - _DECAYED)) if peak else 0.0
        progress = max(self.progress + pace * (1 + 1e-9), decay)
        return GentleStart(progress, True, peak, fall, fastest) if progress < 1 else GentleStart(1.0, peak_lr=peak)

    def after_step(self, step: Tensor | None, undamped_share: float) -> "GentleStart":
        if not self.active:
            return self
        satisfied = undamped_share > _SATISFIED
        return self._replace(progress=self.progress + _RELEASE * satisfied, last_step=step)
