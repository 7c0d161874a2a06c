"""Eases the constraints in, so that they do not pull an untrained network into a feasible but useless state.

With damping μ the step is an implicit one on the loss plus a quadratic penalty of weight 1/(tμ). The gentle start
holds μ above a falling floor: from where the constraints hardly count, to where the trust region can take over.
"""

import math

from sisqo_torch.curvature.base import Point
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Normal

_FIRST_DAMPING, _LAST_DAMPING = 1e3, 1e-5  # above and below the eigenvalues of JJᵀ that matter, for unit rows
_DECAYED = 0.4  # the share of its peak at which the learning rate ends it: the rest of the run closes the gap
_SATISFIED = 0.9  # once this share of the normal step's gain is real, the floor holds nothing back
_RELEASE = 0.012  # then, and afterwards, the floor falls by a fifth per step; dropping it at once jolts the network
_GONE = 2.0


class AtOnce(Part):
    """The paper's choice."""

    active = False

    def least_damping(self, point: Point) -> float:
        return 0.0

    def learn(self, scaled: Scaled, normal: Normal) -> None:
        pass


class GentleStart(AtOnce):
    progress = Kept("gentle_start_progress", 0.0)  # it is over at 1

    def __init__(self, state: State, most_steps: int, decay: float) -> None:
        """`decay` is the learning rate over its peak."""
        super().__init__(state)
        # The root makes this rise about linearly under a cosine decay.
        self.progress = max(self.progress, min(math.sqrt((1 - decay) / (1 - _DECAYED)), 1.0))
        self.active, self._pace = self.progress < 1, (1 + 1e-9) / most_steps

    def least_damping(self, point: Point) -> float:
        return _FIRST_DAMPING * (_LAST_DAMPING / _FIRST_DAMPING) ** self.progress if self.progress < _GONE else 0.0

    def learn(self, scaled: Scaled, normal: Normal) -> None:
        gain, real_gain = scaled.c_norm - normal.residual_norm, scaled.c_norm - normal.predicted_norm
        satisfied = scaled.c_norm > 100 * scaled.noise and real_gain > _SATISFIED * gain > 0
        self.progress = min(self.progress + (self._pace + _RELEASE * satisfied if self.active else _RELEASE), _GONE)
