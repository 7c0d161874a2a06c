"""Shortens Gauss–Newton steps that fit their own batch and do nothing for the next one.

Each new batch is also evaluated where the last step began, which tests that step on points that it has not seen.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.curvature.gauss_newton import GaussNewton
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.globalization.changes import RECHECK_EVERY
from sisqo_torch.ranks import Reading
from sisqo_torch.state import Part, kept


@dataclass
class Averaging(Part):
    RATE = 0.2  # of the running means; that of the evidence then strays by a third when nothing is gained
    LIKELY, CERTAIN = 0.5, 1.2  # evidence; a long average over noise is not given up for less than certainty
    NOISY = 0.5  # share of the residuals' square
    QUIET, QUIET_INTERVAL = 0.1, 4  # below that share it is measured less often, since that takes a factorization
    JITTER = 0.2  # steps that change less of the residuals' square gain little by being averaged
    GROWTH, RECOVERY = 1.1, 0.8  # of the span, per step
    NOISY_GROWTH = 0.5  # added per step: at 1 the run is a plain mean, which never forgets its start

    span: float = 1.0  # each step goes this many times less far, so that as many are averaged
    evidence: float = 0.0  # the last steps' gains on new batches, in standard errors
    jitter: float = 0.0
    noise: float = 0.0
    last: tuple[Tensor, Tensor] | None = kept(None, "parameters", "dtype")  # the step's start, and r at its end
    fresh_batches: int = 0  # in a row

    @property
    def most_fall(self) -> float:
        """Of λ. Under noise it falls as the batches that are averaged add up."""
        if self.span > 1 and self.noise > self.NOISY:
            return 1 + 1 / self.span
        return math.inf if self.span == 1 or self.evidence > 0 else 1.0

    def compare(self, residuals: Linearization) -> Reading:
        """Ask for the squares of r, and of its distance from where the last step left it."""
        r, gap = residuals.c, self._gap(residuals)
        return residuals.ranks.request([torch.dot(gap, gap), torch.dot(r, r)])

    def _gap(self, residuals: Linearization) -> Tensor:
        r = residuals.c
        return r - self.last[1] if self.last is not None and r.shape == self.last[1].shape else r

    def judge(self, residuals: Linearization, compared: Reading) -> None:
        (change, square), r, ranks = compared.values, residuals.c, residuals.ranks
        is_fresh = self.last is not None and change > math.sqrt(residuals.eps) * square > 0
        if is_fresh and self.fresh_batches % RECHECK_EVERY == 0:
            gap = (gap := self._gap(residuals)).masked_fill(residuals.rounding_in(gap), 0)
            is_fresh = ranks.read([torch.dot(gap, gap)])[0] > 0
        if not is_fresh or self.last is None:
            self.span, self.fresh_batches = 1.0, 0
            return
        self.fresh_batches, moved = self.fresh_batches + 1, r - residuals.value_at(self.last[0])
        gains = (moved - 2 * r).mul_(moved).div_(square / residuals.row_count)
        total, variance, jitter = ranks.read([gains.sum(), torch.dot(gains, gains), torch.dot(moved, moved)])
        if 0 < variance < math.inf:
            self.evidence += self.RATE * (total / math.sqrt(variance) - self.evidence)
            self.jitter += self.RATE * (min(jitter / square, 1.0) - self.jitter)
            self.span = max(self._next_span(), 1.0)

    def last_step(self, x: Tensor) -> Tensor | None:
        return None if self.last is None else x - self.last[0]

    @property
    def is_worth_continuing(self) -> bool:
        """Whether the last step knew of other points than this one does, and not of noise."""
        return self.fresh_batches > 0 and self.noise <= self.NOISY

    def _next_span(self) -> float:
        if self.evidence > (self.CERTAIN if self.noise > self.NOISY else self.LIKELY):
            return self.RECOVERY * self.span
        if self.noise > self.NOISY:
            return self.span + self.NOISY_GROWTH
        return self.span * self.GROWTH if self.jitter > self.JITTER else self.span / self.GROWTH

    def restart(self) -> None:
        self.span = 1.0

    def learn(self, model: GaussNewton, reached: Tensor, is_equation: bool) -> None:
        """An equation has no noise while the model could fit its batch. An unresolved feature would pass for some."""
        self.last = model.residuals.x, reached
        if is_equation and model.residuals.row_count < len(model.residuals.x):
            self.noise = 0.0
        elif self.fresh_batches and (self.noise > self.QUIET or self.fresh_batches % self.QUIET_INTERVAL == 1):
            self.noise += self.RATE * (model.noise_share() - self.noise)
