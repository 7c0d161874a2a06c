"""Notices that c is no longer the function it was: its points were redrawn, or it depends on a batch or on dropout.

If c is not where the last trial point said it would be, it is evaluated there once more. That tells a changed function
from parameters that something else has moved. A difference that rounding accounts for is no change: it sets the noise
of c, which is then measured at every step for as long as it matters.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.globalization.trial import Move
from sisqo_torch.qp.program import Solution
from sisqo_torch.ranks import Reading
from sisqo_torch.state import Part, Tie, kept

_TIES: tuple[Tie, ...] = ("rows", "parameters", "dtype")
RECHECK_EVERY = 32  # changes in a row; to rule out rounding costs about as much as a step


@dataclass
class Changes(Part):
    ROUNDING = 10.0  # times the estimate of the rounding in c
    FADING, OFTEN = 0.95, 1.05  # a change counts 1, so it takes a second one within about fifty steps
    LATELY, RECENTLY = 1e-5, 0.05  # about 200 steps, and 60
    SMOOTH = 0.9  # cosine between successive changes; above it a target is drifting, and the rows stay themselves
    REACH = 4.0  # tangential steps; longer normal steps meet each draw exactly, and leave the loss no room to move
    EXPLAINED = 3.0  # times the size of a change
    NOISY_SHARE = 0.05  # of a noisy row that a step removes at the peak lr: it then follows the mean of forty draws
    NOISY_STEPS, WEAK_EVIDENCE = 30, 0.2
    LARGE = 1e-2  # a change that takes this share of a typical parameter to undo
    PERSISTENT = 0.25  # of the largest mean change; that between redrawn points has fallen much further by then
    MANY_ROWS = 32

    last_trial: tuple[Tensor, Tensor, Tensor | None] | None = kept(None, *_TIES)  # x, the values, and the rows' scale
    tolerances: tuple[float, float] = kept((0.0, 0.0), *_TIES)  # at that point itself, and at the iterate
    noise: float = kept(0.0, *_TIES)  # 0 unless it exceeds what the size of the parameters explains
    last_norm: float = 0.0  # of c, which stands in for a change that cannot be measured
    frequency: float = 0.0
    jump: Tensor | None = kept(None, *_TIES)  # the last change of the scaled rows
    latest: float = 0.0  # its norm,
    size: float = 0.0  # a mean of those,
    peak: float = 0.0  # and the largest mean
    futile: float = 0.0  # steps that removed the violation, only for the next draw to bring it back
    is_fresh: bool = False  # there was a change at this step

    @property
    def keep_coming(self) -> bool:
        return self.frequency > self.OFTEN

    @property
    def are_noise(self) -> bool:
        return self.futile >= self.NOISY_STEPS

    def compare(self, linearization: Linearization) -> Reading | None:
        """Ask for how far c is from the last trial, and for its noise where that matters."""
        if self.last_trial is None or not linearization.has_exact_rows:
            return None
        gaps = [self._scaled(linearization.values - self.last_trial[1])]
        if self.noise:
            gaps.append(self._scaled(linearization.value_at(linearization.x) - linearization.values))
        return linearization.ranks.request(maxima=[gap.norm() for gap in gaps])

    def _scaled(self, rows: Tensor) -> Tensor:
        return rows if self.last_trial is None or self.last_trial[2] is None else rows.mul_(self.last_trial[2])

    def confirm(self, linearization: Linearization, compared: Reading | None, step: int) -> bool:
        """Count a change if there was one. Return whether it is news, so that the last y and J must be dropped."""
        if compared is None:
            return False
        gap, *repeated = compared.values
        if repeated:
            self.noise = max(self.FADING * self.noise, min(self.ROUNDING * self.noise, *repeated))
        was_expected = self.keep_coming
        return gap > self.tolerances[1] and self._has_changed(linearization, step) and not was_expected

    def _has_changed(self, linearization: Linearization, step: int) -> bool:
        assert self.last_trial is not None
        point, values, scale = self.last_trial
        change = linearization.value_at(point) - values
        jump = self._scaled(change.clone())
        last = torch.zeros_like(jump) if self.jump is None else self.jump
        noisy = jump if linearization.limits is None else jump * self._may_be_noise(linearization)
        square, overlap, last_square, size = linearization.ranks.read(
            [jump @ jump, jump @ last, last @ last, noisy @ noisy]
        )
        if not self.tolerances[0] ** 2 < square < math.inf:
            return False
        has_dropped = self.ROUNDING**2 * square < last_square
        if overlap > self.SMOOTH * math.sqrt(square * last_square) and square < 4 * last_square and not has_dropped:
            self.jump = jump
            return False
        if has_dropped or not self.keep_coming or step % RECHECK_EVERY == 0:
            rounding = jump * linearization.rounding_in(change, scale)
            jump = jump - rounding
            square, rounding_square = linearization.ranks.read([jump @ jump, rounding @ rounding])
            self.noise = max(self.noise, math.sqrt(rounding_square))
            if square <= self.tolerances[0] ** 2:
                return False
        self.count(jump, math.sqrt(size))
        return True

    def count(self, jump: Tensor | None = None, size: float | None = None) -> None:
        """With no arguments, count a change in the number of rows."""
        self.frequency, self.is_fresh = self.frequency + 1, True
        self.jump, self.latest = jump, self.last_norm if size is None else size
        self.size += (1 - self.FADING) * (self.latest - self.size)

    def most_radius(self, usual: float, c_norm: float, decay: float) -> float:
        """Keep the normal step near `usual`, the length of a tangential one, so that the loss can answer it."""
        is_wary = self.frequency > (self.RECENTLY if self.jump is None else self.LATELY)  # rows that joined will stay
        return self.REACH * max(usual, decay * c_norm, self.unexplained(c_norm)) if is_wary else math.inf

    def brake(self, mu: float) -> float:
        """A divisor of the tangential step. Redrawn rows have no y, so only the weight 1/(tμ) holds the loss back.

        As the radius dies out with the learning rate, μ rises past the most that fits `REACH` times ‖c‖.
        """
        return max(mu * (2 * self.REACH) ** 2, 1.0) if self.keep_coming else 1.0

    def unexplained(self, c_norm: float) -> float:
        """The part of a violation that the changes do not account for."""
        return max(c_norm - self.EXPLAINED * max(self.size, self.latest), 0.0)

    def target(self, linearization: Linearization, decay: float) -> Tensor | None:
        """Return the part of noisy rows that this step is not to chase. `decay` is the learning rate over its peak."""
        if not (self.keep_coming and self.are_noise):
            return None
        gaps = (
            linearization.c
            if linearization.limits is None
            else linearization.limits.gaps(linearization.values) * self._may_be_noise(linearization)
        )
        rest = gaps * (1 - self.NOISY_SHARE * decay)
        return (
            rest
            if self.jump is None
            else rest.mul_(self.jump.abs() > self.tolerances[0] / linearization.row_count**0.5)
        )

    def _may_be_noise(self, linearization: Linearization) -> Tensor:
        """Many inequalities in one function are taken for points, and a few for statistics of a batch.

        The values at points differ from draw to draw however well they are met.
        """
        assert linearization.limits is not None
        marks = linearization.limits.equal
        for block, rows in linearization.spans():
            marks[rows] |= len(block.c) < self.MANY_ROWS
        return marks

    def learn(self, solution: Solution, move: Move, is_strict: bool) -> None:
        """`is_strict` says that no gentle start is holding the constraints back."""
        scaled, c_norm = solution.scaled, solution.problem.data.c_norm
        linearization, noise = scaled.linearization, max(scaled.noise, self.noise)
        self.last_norm, self.noise = c_norm, self.noise if self.noise > scaled.rounding else 0.0
        self.frequency, self.peak = self.frequency * self.FADING, max(self.peak, self.size)
        size = min(self.size, self.EXPLAINED * self.latest)  # Gauss–Newton outruns the mean
        if not self.keep_coming or size < max(self.LARGE * scaled.typical, self.PERSISTENT * self.peak):
            self.futile = max(self.futile - 1, 0)
        elif self.is_fresh:  # a violation that no step removes may yet be learnt away, so it gets more time
            evidence = 1.0 if solution.normal.predicted_norm < c_norm / 2 else self.WEAK_EVIDENCE * is_strict
            self.futile = min(self.futile + evidence, 10 * self.NOISY_STEPS)
        self.is_fresh = False
        if not linearization.has_exact_rows:
            return
        scale = scaled.row_scale
        if linearization.estimates:  # they are meant to change
            scale = scaled.times_row_scale(
                torch.cat([torch.full_like(b.c, b not in linearization.estimates) for b in linearization.blocks])
            )
        point, values = move.evaluation or (linearization.x, linearization.values)
        self.last_trial = point, values, None if scale is None else scale.to(values.dtype)
        reach = (
            2 if linearization.limits is None else math.sqrt(4 + linearization.row_count)
        )  # a correction moves idle rows as well
        self.tolerances = self.ROUNDING * noise, self.ROUNDING * noise + reach * move.error * move.corrected
