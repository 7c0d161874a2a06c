"""Notices that c is no longer the function it was: its points were redrawn, or it depends on a batch or on dropout.

The last step's trial point is the witness. If c is not where that trial said it would be, c is evaluated there once
more, which tells a changed function from parameters that something else has moved. A difference that rounding accounts
for is no change: it sets the noise of c, which is then measured at every step for as long as it matters.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, Tie
from sisqo_torch.step.parts import Normal

_TIES: tuple[Tie, ...] = ("rows", "parameters", "dtype")
_ROUNDING = 10.0  # times the estimate of the rounding in c
_FADING, _OFTEN = 0.95, 1.05  # a change counts 1, so it takes a second one within about fifty steps
_LATELY, _RECENTLY = 1e-5, 0.05  # about 200 steps, and 60
_SMOOTH = 0.9  # cosine between successive changes; above it a target is drifting, and the rows stay themselves
_NOISY_SHARE = 0.05  # of a noisy row that a step removes at the peak lr: it then follows the mean of forty draws
_REACH = 4.0  # longer normal steps meet each draw exactly, and leave the loss no room to move
_FORCED_REACH = 10.0  # where yielding has not helped: only a push then clears a sharp jump between the points
_EXPLAINED = 3.0  # times the size of a change
_NOISY_STEPS, _WEAK_EVIDENCE = 30, 0.2
_LARGE = 1e-2  # a change that takes this share of a typical parameter to undo
_MANY_ROWS = 32
RECHECK_EVERY = 32  # changes in a row; to rule out rounding costs about as much as a step
_PERSISTENT = 0.25  # of the largest mean change; that between redrawn points has fallen much further by then


class Change(Exception):
    """The step has rested on multipliers and a J that no longer hold, and must start again."""

    def __init__(self, jump: Tensor, size: float) -> None:
        self.jump, self.size = jump, size


class Fixed(Part):
    """The paper's choice."""

    frequency = Kept("change_frequency", 0.0)
    jump = Kept[Tensor | None]("last_change", None, *_TIES)  # of the scaled rows at the witness
    size = Kept("mean_change", 0.0)  # of its norm
    latest = Kept("latest_change", 0.0)
    peak = Kept("largest_mean_change", 0.0)
    futile = Kept("futile_steps", 0.0)  # that removed the violation, only for the next draw to bring it back

    _has_changed = False  # in this step

    @property
    def keeps_changing(self) -> bool:
        return self.frequency > _OFTEN

    @property
    def changed_lately(self) -> bool:
        return self.frequency > _LATELY

    @property
    def is_noisy(self) -> bool:
        return self.futile >= _NOISY_STEPS

    def compare(self, here: Linearization) -> None:
        """Have the next read raise `Change` if one is news."""

    def count(self, change: Change | None) -> None:
        """`None` stands for rows that changed in number."""

    def most_radius(self, usual: float, c_norm: float, decay: float, forced: bool) -> float:
        """Keep the normal step near `usual`, the length of a tangential one, so that the loss can answer it."""
        reach = _FORCED_REACH if forced else _REACH
        is_wary = self.frequency > (_RECENTLY if self.jump is None else _LATELY)  # rows that only joined will stay
        return reach * max(usual, decay * c_norm, self.lasting(c_norm)) if is_wary else math.inf

    def lasting(self, c_norm: float) -> float:
        """The part of a violation that the changes do not account for."""
        return max(c_norm - _EXPLAINED * max(self.size, self.latest), 0.0)

    def left_alone(self, here: Linearization, decay: float) -> Tensor | None:
        """Return the part of c that this step is not to chase. `decay` is the learning rate over its peak."""
        return None

    def learn(self, scaled: Scaled, normal: Normal, strict: bool) -> None:
        """`strict` says that no gentle start is holding the constraints back."""

    def witness_step(self, scaled: Scaled, move: Move) -> None:
        """Keep what the next `compare` needs."""


class Continuity(Fixed):
    witness = Kept[tuple[Tensor, Tensor, Tensor | None] | None]("witness", None, *_TIES)  # x, c, and the rows' scale
    last_norm = Kept("last_constraint_norm", 0.0)  # stands in for a change that cannot be measured
    tolerances = Kept("witness_tolerances", (0.0, 0.0), *_TIES)  # at the witness itself, and at the iterate
    noise = Kept("measured_noise", 0.0, *_TIES)  # 0 unless it exceeds what the size of the parameters explains

    def compare(self, here: Linearization) -> None:
        if self.witness is not None and here.has_exact_rows:
            if self.noise:
                self._follow_noise(here, self.witness[2])
            gap = self._from_witness(here.values)
            here.ranks.later([torch.dot(gap, gap)], lambda square: self._confirm(here, math.sqrt(square)))

    def _follow_noise(self, here: Linearization, scale: Tensor | None) -> None:
        gap = here.value_at(here.x) - here.values

        def receive(norm: float) -> None:
            here.measured_noise = self.noise = max(_FADING * self.noise, min(_ROUNDING * self.noise, norm))

        here.ranks.later([(gap if scale is None else gap.mul_(scale)).norm()], receive)

    def _from_witness(self, c: Tensor) -> Tensor:
        assert self.witness is not None
        _, value, scale = self.witness
        return c - value if scale is None else (c - value).mul_(scale)

    def _confirm(self, here: Linearization, gap: float) -> None:
        if not gap > self.tolerances[1]:
            return
        assert self.witness is not None
        point, value, scale = self.witness
        again = here.value_at(point)
        jump = self._from_witness(again)
        last = torch.zeros_like(jump) if self.jump is None else self.jump
        noisy = jump if here.limits is None else jump * _may_be_noise(here)
        square, overlap, last_square, size = here.ranks.read([jump @ jump, jump @ last, last @ last, noisy @ noisy])
        if not self.tolerances[0] ** 2 < square < math.inf:
            return
        has_dropped = _ROUNDING**2 * square < last_square
        if overlap > _SMOOTH * math.sqrt(square * last_square) and square < 4 * last_square and not has_dropped:
            self.jump = jump
            return
        if has_dropped or not self.keeps_changing or self.state.shared["steps"] % RECHECK_EVERY == 0:
            rounding = jump * here.rounding_in(again - value, scale)
            jump = jump - rounding
            square, rounding_square = here.ranks.read([jump @ jump, rounding @ rounding])
            here.measured_noise = self.noise = max(self.noise, math.sqrt(rounding_square))
            if square <= self.tolerances[0] ** 2:
                return
        if self.keeps_changing:
            self.count(Change(jump, math.sqrt(size)))
        else:
            raise Change(jump, math.sqrt(size))

    def count(self, change: Change | None) -> None:
        self.frequency, self._has_changed = self.frequency + 1, True
        self.jump, self.latest = (None, self.last_norm) if change is None else (change.jump, change.size)
        self.size += (1 - _FADING) * (self.latest - self.size)

    def left_alone(self, here: Linearization, decay: float) -> Tensor | None:
        """The share falls with the learning rate, as the noise in the loss's steps does. Fixed rows are met in full."""
        if not (self.keeps_changing and self.is_noisy):
            return None
        gaps = here.c if here.limits is None else here.limits.gaps(here.values) * _may_be_noise(here)
        rest = gaps * (1 - _NOISY_SHARE * decay)
        if self.jump is None:
            return rest
        return rest.mul_(self.jump.abs() > self.tolerances[0] / math.sqrt(here.row_count))

    def witness_step(self, scaled: Scaled, move: Move) -> None:
        here = scaled.linearization
        step, value = here.last_trial or (None, here.values)
        scale = None if scaled.row_scale is None else scaled.row_scale.to(value.dtype)
        if here.estimates:  # they are meant to change
            exact = [torch.full_like(block.c, block not in here.estimates) for block in here.blocks]
            scale = scaled.times_row_scale(torch.cat(exact)).to(value.dtype)
        self.witness = here.x if step is None else here.end_of(step), value, scale
        reach = 2 if here.limits is None else math.sqrt(4 + here.row_count)  # a correction moves idle rows as well
        self.tolerances = _ROUNDING * scaled.noise, _ROUNDING * scaled.noise + reach * move.error * move.corrected

    def learn(self, scaled: Scaled, normal: Normal, strict: bool) -> None:
        self.last_norm, self.noise = scaled.c_norm, self.noise if self.noise >= scaled.noise else 0.0
        self.frequency, self.peak = self.frequency * _FADING, max(self.peak, self.size)
        size = min(self.size, _EXPLAINED * self.latest)  # Gauss–Newton outruns the mean
        if not self.keeps_changing or size < max(_LARGE * scaled.typical, _PERSISTENT * self.peak):
            self.futile = max(self.futile - 1, 0)
        elif self._has_changed:  # a violation that no step removes may yet be learnt away, so it gets more time
            evidence = 1.0 if normal.predicted_norm < scaled.c_norm / 2 else _WEAK_EVIDENCE * strict
            self.futile = min(self.futile + evidence, 10 * _NOISY_STEPS)


def _may_be_noise(here: Linearization) -> Tensor:
    """Many inequalities in one function are taken for points, and a few for statistics of a batch.

    The values at points differ from draw to draw however well they are met.
    """
    assert here.limits is not None
    marks = here.limits.equal
    for block, rows in here.spans():
        marks[rows] |= len(block.c) < _MANY_ROWS
    return marks
