"""Eases the constraints in, so that they do not pull an untrained network into a feasible but useless state.

With damping μ the step is an implicit one on the loss plus a quadratic penalty of weight 1/(tμ). The gentle start
holds μ above a floor, which falls at the pace of the run. While the constraints oppose the loss it does not hurry,
so a run that is too short ends with its fit, and with loose constraints. Under redrawn points it even rises again.
Under fixed ones it keeps falling at its slowest pace, since more of their fits come out right under steady pressure.

Only many rows that overlap, and are violated at the start, can trap a network. All others are enforced at once.
"""

import math

import torch

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.safeguards.conditioning import Conditioning
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Normal

_FIRST_DAMPING, _LAST_DAMPING = 1e3, 1e-5  # above and below the eigenvalues of JJᵀ that matter, for unit rows
_EARLIEST = 2 / 3  # of its most steps; a network needs time at each weight to carry its fit beyond the data
_DECAYED = 0.4  # a learning rate that decays to this share of its peak tells of a shorter run
_OPPOSED = 0.15  # healthy runs stay below this share of the gradient, and trapped ones are above it
_SLIGHT = 0.2  # up to this progress no fit is lost
_FULL_WEIGHT = 0.6  # before this progress less is tolerated: a fit that resists a mild penalty is still forming
_FEEDBACK = 0.005  # progress per step and per `_OPPOSED`: the floor moves by a tenth
_CATCHING_UP = 0.05  # per step, of the progress that was put off
_LATE_STEPS, _LATE_DECAYS = 0.75, (0.8, 0.3)  # from here on the floor falls whatever that does to the fit
_CUT = 0.8  # a schedule whose falls are all deeper than this makes cuts, which say nothing of the run's length
_CATCH_UP = 0.995  # per step afterwards, on a learning rate that has waited
_SETTLED = 0.05  # a share of the gradient that counts as none while the learning rate waits
_SATISFIED = 0.9  # once this share of the normal step's gain is real, the floor holds nothing back
_RELEASE = 0.012  # then, and afterwards, the floor falls by a fifth per step; dropping it at once jolts the network
_GONE = 2.0
_FEW_ROWS = 8  # too few to stand for an equation
_PROBES = 3  # normal steps, before the rows' overlap is judged
_ZERO = 1e-2  # of the size of the largest weight matrix's entries
ENDING = 0.1  # of the peak learning rate; too little is left to bring a fit back
_MEMORY = 6.0  # the mean opposition spans about the last sixth of the run, less the steps that were too short to count
_STRAINED = 0.5  # a fit that was so opposed has seldom come back by the end
_STRAINED_IF_SHORT = 0.1  # nor has one that was opposed in a short run, and still is


class AtOnce(Part):
    """The paper's choice."""

    forced = Kept("gentle_start_forced", False)  # time ran out while the loss still resisted
    steady_decay = Kept("gentle_start_steady_decay", 1.0)  # the decay without its cuts

    @property
    def active(self) -> bool:
        return False

    @property
    def least_damping(self) -> float:
        return 0.0

    @property
    def ends_strained(self) -> bool:
        """Whether the run is ending too soon after a struggle between the loss and the constraints."""
        return False

    def begin(self, scaled: Scaled) -> None:
        """Called before `advance`."""

    def skip(self, here: Linearization) -> None:
        """Called in place of all the others, at a step that is within all limits."""

    def advance(self, decay: float, opposition: float, leads: bool = False) -> float:
        """Return a factor on the learning rate. `decay` is that over its peak, and `opposition` a share of g.

        `leads` says that nothing is gained by waiting, as when the normal steps have been lowering the loss.
        """
        return 1.0

    def measure(self, here: Linearization) -> None:
        """Called before the step's first read."""

    def learn(self, scaled: Scaled, normal: Normal, mu: float, lasting: bool) -> None:
        """`lasting` says that the next step will have the same rows."""


class GentleStart(AtOnce):
    progress = Kept("gentle_start_progress", 0.0)  # it is over at 1
    allowed = Kept("gentle_start_allowed_progress", 0.0)  # what it would be had nothing opposed it
    steady = Kept("gentle_start_steady_progress", 0.0)  # what it would be at the slowest pace
    steps = Kept("gentle_start_steps", 0)
    rate = Kept("gentle_start_rate", 0.0)  # the learning rate in use, over its peak
    last_decay = Kept("gentle_start_last_decay", 1.0)
    decays_steadily = Kept("gentle_start_decays_steadily", False)
    mean_opposition = Kept("gentle_start_mean_opposition", 0.0)
    rows_left_strict = Kept("gentle_start_rows_left_strict", 0)  # their number, if they needed no easing
    _opposition, _has_limits = 0.0, False

    def __init__(self, state: State, most_steps: int, warming_up: bool, is_fixed: bool) -> None:
        super().__init__(state)
        self._most_steps, self._is_fixed, self._rows = most_steps, is_fixed, Conditioning(state)
        self._span = most_steps * (1.0 if warming_up else _EARLIEST)  # a fit forms slowly while lr is still rising

    @property
    def active(self) -> bool:
        return self.progress < 1

    @property
    def least_damping(self) -> float:
        return _FIRST_DAMPING * (_LAST_DAMPING / _FIRST_DAMPING) ** self.progress if self.progress < _GONE else 0.0

    @property
    def ends_strained(self) -> bool:
        unresolved = 2 * self.steps < self._most_steps and self._opposition > _STRAINED_IF_SHORT
        ending = self.steady_decay < ENDING and self._rows.dependent
        return ending and self.mean_opposition > (_STRAINED_IF_SHORT if unresolved else _STRAINED)

    def begin(self, scaled: Scaled) -> None:
        """Decide whether the rows need easing: at the first step, and again if many join those that needed none."""
        here = scaled.linearization
        self._has_limits = here.limits is not None
        if not self.steps or 0 < 2 * self.rows_left_strict < here.row_count:
            may_trap = here.row_count > _FEW_ROWS and (scaled.is_far or _starts_at_zero(here))
            self.progress, self.allowed, self.steady, self.steps = 0.0 if may_trap else _GONE, 0.0, 0.0, 0
            self.rows_left_strict = 0 if may_trap else here.row_count
        elif self.rows_left_strict or (self.active and self.steps >= _PROBES and self._rows.are_spread_out):
            self.skip(here)

    def skip(self, here: Linearization) -> None:
        self.progress, self.rate, self.rows_left_strict = _GONE, 0.0, here.row_count
        self.steps = max(self.steps, 1)

    def advance(self, decay: float, opposition: float, leads: bool = False) -> float:
        change, self.last_decay = min(decay / self.last_decay, 1.0), decay
        self.decays_steadily |= _CUT < change < 1
        steady = change if self.decays_steadily or self._rows.independent else 1.0
        before, self.steady_decay, self.steps = self.steady_decay, self.steady_decay * steady, self.steps + 1
        heeded = 0.0 if leads or self._rows.independent else opposition
        if self.active:
            self._tighten(before, heeded)
            # A lower learning rate would leave the loss no way to answer the constraints, so it waits for the progress.
            rate = min(1 - (1 - _DECAYED) * self.progress**2, math.sqrt(self.steady_decay))
        else:
            haste = 1.0 if self._is_fixed else min(max(1 - 2 * heeded / _OPPOSED, 0.2), 1.0)
            self.progress = min(self.progress + _RELEASE * haste, _GONE)
            unsettled = self._rows.dependent and opposition > _SETTLED and self.steps < 2 * self._most_steps
            rate = self.rate * (steady if unsettled else change * _CATCH_UP)
        self.rate, self._opposition = max(decay, rate), opposition
        self.mean_opposition += min(_MEMORY * self.rate / self.steps, 1.0) * (opposition - self.mean_opposition)
        return self.rate / decay

    def _tighten(self, decay_before: float, opposition: float) -> None:
        pace = max(1 / self._span, _due(self.steady_decay) - _due(decay_before))
        self.allowed = max(self.allowed, self.progress) + pace
        self.steady += 1 / self._span
        tolerated = _OPPOSED * min(max(self.progress, _SLIGHT) / _FULL_WEIGHT, 1.0) ** 2
        room = max(1 - opposition / tolerated, -2.0)
        if room > 0.5:
            gain = pace + self._is_fixed * _CATCHING_UP * (self.allowed - self.progress)
        else:  # a run of some tens of steps has no time to wait for a fit
            gain = max(pace - _FEEDBACK, 0.0)
        wanted = max(self.progress + _FEEDBACK * room + gain, _SLIGHT)
        wanted, overdue = min(wanted, self.allowed), self._overdue(opposition)
        self.forced |= room < 0 and self._rows.dependent and overdue > wanted and not self._is_fixed
        self.progress = _GONE if self._rows.runs_away else min(max(wanted, overdue), 1.0)

    def _overdue(self, opposition: float) -> float:
        """The progress that it takes, whatever that does to the fit, if a long run is to end feasible."""
        by_steps = (self.steps / self._most_steps - _LATE_STEPS) / (1 - _LATE_STEPS)
        by_decay = math.log(self.steady_decay / _LATE_DECAYS[0]) / math.log(_LATE_DECAYS[1] / _LATE_DECAYS[0])
        if self._has_limits:  # they are expected to cost loss, however short the run
            return max(by_steps, by_decay, 0.0)
        return max(
            by_steps, self.steady if self._is_fixed else min(by_decay, self.steady) * (opposition < _STRAINED), 0.0
        )

    def measure(self, here: Linearization) -> None:
        if self._watches_rows:
            self._rows.measure(here)

    @property
    def _watches_rows(self) -> bool:
        return self.active or (self.rows_left_strict > _FEW_ROWS and self.steps < self._span)

    def learn(self, scaled: Scaled, normal: Normal, mu: float, lasting: bool) -> None:
        if self._watches_rows:
            self._rows.learn(scaled, normal, mu)
        gain, real_gain = scaled.c_norm - normal.residual_norm, scaled.c_norm - normal.predicted_norm
        if self.active and lasting and scaled.is_violated and real_gain > _SATISFIED * gain > 0:
            self.progress += _RELEASE


def _starts_at_zero(here: Linearization) -> bool:
    """A network with a layer of zeros meets a homogeneous equation already, and in the one way that is not wanted."""
    sizes = [tensor.detach().abs().mean().to(here.x) for tensor in here.flat.tensors if tensor.ndim > 1]
    if len(sizes) < 2:
        return False
    has_equalities = here.scalar(1) if here.limits is None else here.limits.equal.any().to(here.x)
    has_zeros = torch.stack(sizes).min() < _ZERO * torch.stack(sizes).max()
    return all(here.ranks.read(maxima=[has_equalities.to(here.x), has_zeros.to(here.x)]))


def _due(rate: float) -> float:
    """The root makes this rise about linearly under a cosine decay."""
    return min(math.sqrt(max(1 - rate, 0.0) / (1 - _DECAYED)), 1.0)
