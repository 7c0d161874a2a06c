"""Eases the constraints in, so that they do not pull an untrained network into a feasible but useless state.

With damping μ the step is an implicit one on the loss plus a quadratic penalty of weight 1/(tμ). The gentle start
holds μ above a floor, which falls while the fit is kept and rises again when the constraints oppose the loss.
"""

import math

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Normal

_FIRST_DAMPING, _LAST_DAMPING = 1e3, 1e-5  # above and below the eigenvalues of JJᵀ that matter, for unit rows
_EARLIEST = 2 / 3  # of its most steps; a network needs time at each weight to carry its fit beyond the data
_DECAYED = 0.4  # a learning rate that decays to this share of its peak tells of a shorter run
_OPPOSED = 0.15  # healthy runs stay below this share of the gradient, and trapped ones are above it
_SLIGHT = 0.2  # up to this progress no fit is lost, and a loss that leans on the constraints needs them
_FULL_WEIGHT = 0.6  # before this progress less is tolerated: a fit that resists a mild penalty is still forming
_FEEDBACK = 0.005  # progress per step and per `_OPPOSED`: the floor moves by a tenth
_RUNAWAY = 1000.0  # forming a fit can raise the first violation of an equation's rows a hundredfold,
_RUNAWAY_IF_INDEPENDENT = 1.2  # but rows that leave the network nearly all its freedom need not wait for one
_LATE_STEPS, _LATE_DECAYS = 0.75, (0.3, 0.05)  # from here on the floor falls whatever that does to the fit
_CUT = 0.9  # a lone fall to below this share of the learning rate is a cut, which says nothing of the run's length
_CATCH_UP = 0.995  # per step afterwards, on a learning rate that has waited; the fit has yet to settle
_SATISFIED = 0.9  # once this share of the normal step's gain is real, the floor holds nothing back
_RELEASE = 0.012  # then, and afterwards, the floor falls by a fifth per step; dropping it at once jolts the network
_GONE = 2.0


class AtOnce(Part):
    """The paper's choice."""

    forced = Kept("gentle_start_forced", False)  # time ran out while the loss still resisted

    @property
    def active(self) -> bool:
        return False

    @property
    def least_damping(self) -> float:
        return 0.0

    def advance(self, decay: float, opposition: float, violation: float) -> float:
        """Return a factor on the learning rate. `decay` is that over its peak, and `opposition` a share of g."""
        return 1.0

    def learn(self, scaled: Scaled, normal: Normal) -> None:
        pass


class GentleStart(AtOnce):
    progress = Kept("gentle_start_progress", 0.0)  # it is over at 1
    allowed = Kept("gentle_start_allowed_progress", 0.0)  # what it would be had nothing opposed it
    needed = Kept("gentle_start_needed_by_loss", False)
    first_violation = Kept("gentle_start_first_violation", 0.0)
    independent = Kept("gentle_start_independent_rows", True)  # c has only met singular values of about 1
    steps = Kept("gentle_start_steps", 0)
    rate = Kept("gentle_start_rate", 0.0)  # the learning rate in use, over its peak
    steady_decay = Kept("gentle_start_steady_decay", 1.0)  # the decay without its cuts
    last_decay = Kept("gentle_start_last_decay", 1.0)
    was_falling = Kept("gentle_start_was_falling", False)

    def __init__(self, state: State, most_steps: int) -> None:
        super().__init__(state)
        self._most_steps = most_steps

    @property
    def active(self) -> bool:
        return self.progress < 1

    @property
    def least_damping(self) -> float:
        return _FIRST_DAMPING * (_LAST_DAMPING / _FIRST_DAMPING) ** self.progress if self.progress < _GONE else 0.0

    def advance(self, decay: float, opposition: float, violation: float) -> float:
        change, self.last_decay = min(decay / self.last_decay, 1.0), decay
        if not self.active:
            self.progress = min(self.progress + _RELEASE * min(max(1 - 2 * opposition / _OPPOSED, 0.2), 1.0), _GONE)
            self.rate = max(decay, self.rate * change * _CATCH_UP)
            return self.rate / decay
        before = self.steady_decay
        self.steady_decay *= change if change > _CUT or self.was_falling else 1.0
        self.was_falling, self.steps = change < 1, self.steps + 1
        pace = max(1 / (_EARLIEST * self._most_steps), _due(self.steady_decay) - _due(before))
        self.allowed = max(self.allowed, self.progress) + pace
        if self.allowed < _SLIGHT:
            self.needed |= opposition > 2 * _OPPOSED
        tolerated = _OPPOSED * min(max(self.progress, _SLIGHT / 2) / _FULL_WEIGHT, 1.0) ** 2
        room = 1.0 if self.needed or self.allowed < _SLIGHT else max(1 - opposition / tolerated, -2.0)
        wanted = min(self.progress + _FEEDBACK * room + pace * (room > 0.5), self.allowed)
        self.forced |= room < 0 and self._overdue() > wanted
        self.progress = _GONE if self._runs_away(violation) else min(max(wanted, self._overdue()), 1.0)
        # A lower learning rate would leave the loss no way to answer the constraints, so it waits for the progress.
        self.rate = max(decay, 1 - (1 - _DECAYED) * self.progress**2)
        return self.rate / decay

    def _runs_away(self, violation: float) -> bool:
        """A loss that is unbounded without the constraints outruns a mild penalty, since long rows are scaled down."""
        if self.steps == 1 or (self.steps == 2 and not self.independent):  # the start itself may be feasible
            self.first_violation = max(self.first_violation, violation)
        return violation > self.first_violation * (_RUNAWAY_IF_INDEPENDENT if self.independent else _RUNAWAY)

    def _overdue(self) -> float:
        """The progress that it takes, whatever that does to the fit, if the run is to end feasible."""
        by_steps = (self.steps / self._most_steps - _LATE_STEPS) / (1 - _LATE_STEPS)
        by_decay = math.log(self.steady_decay / _LATE_DECAYS[0]) / math.log(_LATE_DECAYS[1] / _LATE_DECAYS[0])
        return max(by_steps, by_decay, 0.0)

    def learn(self, scaled: Scaled, normal: Normal) -> None:
        self.independent &= normal.w_norm / 1.5 <= normal.length <= 1.5 * normal.w_norm
        gain, real_gain = scaled.c_norm - normal.residual_norm, scaled.c_norm - normal.predicted_norm
        if self.active and scaled.c_norm > 100 * scaled.noise and real_gain > _SATISFIED * gain > 0:
            self.progress += _RELEASE


def _due(rate: float) -> float:
    """The root makes this rise about linearly under a cosine decay."""
    return min(math.sqrt(max(1 - rate, 0.0) / (1 - _DECAYED)), 1.0)
