"""Shortens Gauss–Newton steps that fit their own batch and do nothing for the next one.

Each new batch is also evaluated where the last step began, which tests that step on points that it has not seen.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.gauss_newton import GaussNewton
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.safeguards.continuity import RECHECK_EVERY
from sisqo_torch.state import Kept, Part

_RATE = 0.2  # of the running means; that of the evidence then strays by a third when nothing is gained
_LIKELY, _CERTAIN = 0.5, 1.2  # evidence; a long average over noise is not given up for less than certainty
_NOISY = 0.5  # share of the residuals' square
_JITTER = 0.2  # steps that change less of the residuals' square gain little by being averaged
_GROWTH, _RECOVERY = 1.1, 0.8  # of the span, per step
_NOISY_GROWTH = 0.5  # added per step: at 1 the run is a plain mean, which never forgets its start


class Averaging(Part):
    span = Kept("averaged_steps", 1.0)  # each step goes this many times less far, so that as many are averaged
    evidence = Kept("held_out_gain", 0.0)  # the last steps' gains on new batches, in standard errors
    jitter = Kept("held_out_change", 0.0)
    noise = Kept("noise_share", 0.0)
    last = Kept[tuple[Tensor, Tensor] | None]("last_start_and_residuals", None, "parameters", "dtype")
    fresh_batches = Kept("fresh_batches_in_a_row", 0)
    _is_fresh = False

    @property
    def most_fall(self) -> float:
        """Of λ. Under noise it falls as the batches that are averaged add up."""
        if self.span > 1 and self.noise > _NOISY:
            return 1 + 1 / self.span
        return math.inf if self.span == 1 or self.evidence > 0 else 1.0

    def judge(self, residuals: Linearization) -> None:
        if self.last is None:
            return
        (start, reached), r, ranks = self.last, residuals.c, residuals.ranks
        gap = r - reached if r.shape == reached.shape else r
        change, square = ranks.read([torch.dot(gap, gap), torch.dot(r, r)])
        self._is_fresh = change > math.sqrt(residuals.eps) * square > 0
        if self._is_fresh and self.fresh_batches % RECHECK_EVERY == 0:
            gap = gap.masked_fill(residuals.rounding_in(gap), 0)
            self._is_fresh = ranks.read([torch.dot(gap, gap)])[0] > 0
        self.fresh_batches = self.fresh_batches + 1 if self._is_fresh else 0
        if not self._is_fresh:
            self.span = 1.0
            return
        moved = r - residuals.value_at(start)
        gains = (moved - 2 * r).mul_(moved).div_(square / residuals.row_count)
        total, variance, jitter = ranks.read([gains.sum(), torch.dot(gains, gains), torch.dot(moved, moved)])
        if 0 < variance < math.inf:
            self.evidence += _RATE * (total / math.sqrt(variance) - self.evidence)
            self.jitter += _RATE * (min(jitter / square, 1.0) - self.jitter)
            self.span = max(self._next_span(), 1.0)

    def worth_continuing(self, x: Tensor) -> Tensor | None:
        """Return the last step, if it knew of other points than this one does, and not of noise."""
        return x - self.last[0] if self.last is not None and self._is_fresh and self.noise <= _NOISY else None

    def _next_span(self) -> float:
        if self.evidence > (_CERTAIN if self.noise > _NOISY else _LIKELY):
            return _RECOVERY * self.span
        if self.noise > _NOISY:
            return self.span + _NOISY_GROWTH
        return self.span * _GROWTH if self.jitter > _JITTER else self.span / _GROWTH

    def learn(self, curvature: GaussNewton, reached: Tensor) -> None:
        self.last = curvature.residuals.x, reached
        if self._is_fresh:
            self.noise += _RATE * (curvature.noise_share() - self.noise)
