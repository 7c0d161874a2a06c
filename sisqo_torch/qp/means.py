"""Multipliers for rows that are known only through the loop's noisy values.

They follow a proportional-integral rule, as in νPI (Sohrabi et al., 2024), with the gain of a Newton step on the dual:
one over JH⁻¹Jᵀ, which is measured along one direction now and then. All motion is the inner optimizer's own.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.qp.response import Rates, smoothed

_GAIN = 0.3  # of a Newton step, for the proportional term
_INTEGRAL_RATE = 0.02  # of that term, per step
_FILTER_RATE = 0.1  # of the mean, at the peak learning rate
_SLOW_RATE = 0.02
_MOST_FORCE = 0.9  # the proportional term's share of the gradient, which it is itself a part of
_HORIZON = 100.0  # steps; a violation that is on course to vanish within them needs no larger multiplier
_SURE = 4.0  # standard errors
_SLIGHT = 0.02  # of a limit, or if that is zero of the largest violation
_MOST_SPREAD = 30.0  # between a row's scale and the typical row's
_EXAMPLE_GAIN, _MOST_EXAMPLE_RATE = 0.03, 0.5  # an example's own value comes unfiltered, and seldom
X = dict(e=0.0, f=0.5)


@dataclass
class Means:
    """The rows of one `ObservedConstraint`."""

    y: Tensor  # what the next gradient uses
    average: Tensor  # of y, for the user
    integral: Tensor
    mean: Tensor
    slow_mean: Tensor
    last: Tensor
    count: Tensor
    noise: Tensor  # the variance of one step's value, from successive differences
    variance: Tensor  # of `mean`
    worst: Tensor  # the largest violation so far
    scale: Tensor  # of each row, relative to the others
    curvature: Tensor  # JH⁻¹Jᵀ along the probes, in scaled rows and for a learning rate of 1
    gradient: Tensor  # gᵀH⁻¹g for the whole gradient, likewise

    @classmethod
    def started(cls, rows: Tensor) -> "Means":
        zeros = [torch.zeros_like(rows) for _ in range(10)]
        return cls(*zeros, torch.ones_like(rows), rows.new_zeros(()), rows.new_zeros(()))  # type: ignore[call-arg]

    def probe(self, values: Tensor, limits: Limits, index: Tensor | slice) -> Tensor:
        """The direction in which to measure JH⁻¹Jᵀ: the one in which these values would move y."""
        y, scale = self.y[index], self.scale[index]
        pressing = (y != 0) | (limits.outside(values) != 0)
        probe = (limits.gaps(values) * pressing / scale).nan_to_num_(0.0, 0.0, 0.0)
        probe = probe.where(probe.any(), values.isfinite())
        return (probe / probe.norm() / scale).nan_to_num_(0.0)

    def measure(self, probe_norms: Tensor, gradient_norms: Tensor, responses: Tensor) -> None:
        self.curvature = smoothed(self.curvature, probe_norms.square() @ responses)
        self.gradient = smoothed(self.gradient, gradient_norms.square() @ responses)

    def gains(self, gain: float, values: Tensor, limits: Limits, index: Tensor | slice, rates: Rates) -> Tensor:
        """Each row's proportional gain, lowered as far as a trust region on the force asks."""
        scale, y = self.scale[index], self.integral[index]
        gains = (gain / (rates.peak * rates.decay ** X["e"] * self.curvature * scale.square())).nan_to_num_(0.0, 0.0)
        force = ((ascended(y, gains, values, limits) - y) * scale).norm() * self.curvature.sqrt()
        return gains * (_MOST_FORCE * self.gradient.sqrt() / force).nan_to_num_(1.0).clamp_max_(1)

    def update(self, values: Tensor, limits: Limits, rates: Rates) -> None:
        """Take in one step's means. A NaN stands for a row that the step did not see."""
        seen = values.isfinite()
        self._filter(values.where(seen, self.last), seen, rates)
        gains = self.gains(_GAIN, self.mean, limits, slice(None), rates)
        # The slow mean lags by 1/rate steps, which gives the trend.
        gap, ahead = limits.gaps(self.mean), (self.mean - self.slow_mean) * (_HORIZON * _SLOW_RATE)
        is_sure = gap.square() > X.get("s", 9) * self.variance
        patience = (1 + ahead / gap).nan_to_num_(1.0).clamp_(0, 1).where(is_sure, 1.0)
        self.integral = ascended(self.integral, _INTEGRAL_RATE * gains * patience, values, limits)
        self.y = ascended(self.integral, gains, self.mean, limits).where(self.count > 0, 0.0)
        self.average = self.average.lerp(self.y, self.count.reciprocal().clamp_(_SLOW_RATE * rates.decay, 1))

    def _filter(self, values: Tensor, seen: Tensor, rates: Rates) -> None:
        self.count = self.count + seen
        first = seen / self.count.clamp_min(1)
        rate, slow = first.maximum(seen * (_FILTER_RATE * rates.decay ** X["f"])), first.maximum(seen * _SLOW_RATE)
        rate = rate.maximum(seen * _SLOW_RATE / 2)
        self.noise = self.noise.lerp((values - self.last).square() / 2 * (self.count > 1), slow)
        self.variance = (1 - rate).square() * self.variance + rate.square() * self.noise
        self.mean, self.slow_mean, self.last = self.mean.lerp(values, rate), self.slow_mean.lerp(values, slow), values

    def unmet(self, limits: Limits) -> Tensor:
        """The largest violation that is neither noise nor slight, or 0."""
        excess = limits.outside(self.mean).abs_() * (self.count > 0)
        self.worst = self.worst.maximum(excess)
        limit = (self.mean - limits.gaps(self.mean)).abs_()
        slight = _SLIGHT * limit.where(limit > 0, self.worst)
        return (excess * (excess > slight.maximum(_SURE * self.variance.sqrt()))).max()

    def rescale(self) -> None:
        """A row's scale shows in how much it changes from step to step."""
        spread = self.noise.sqrt()
        typical = spread.where(spread > 0, torch.nan).log().nanmean().exp()
        self.scale = (spread / typical).where(spread > 0, 1.0).clamp_(1 / _MOST_SPREAD, _MOST_SPREAD)

    def for_examples(self, values: Tensor, limits: Limits, index: Tensor, rates: Rates) -> Tensor:
        """The multipliers of an augmented Lagrangian, for examples whose values are at hand."""
        return ascended(self.integral[index], self.gains(_EXAMPLE_GAIN, values, limits, index, rates), values, limits)

    def update_examples(self, index: Tensor, values: Tensor, y: Tensor, shown: int) -> None:
        """A NaN stands for a row that the step did not see, and `shown` is about the number that it did."""
        rate = min(_INTEGRAL_RATE * len(self.y) / max(shown, 1), _MOST_EXAMPLE_RATE)
        seen, old = values.isfinite(), self.integral[index]
        self.y = self.average = self.integral = self.integral.index_copy(0, index, old.lerp(y, rate).where(seen, old))
        self.mean = self.mean.index_copy(0, index, values.where(seen, self.mean[index]))
        self.count = self.count.index_add(0, index, seen.to(self.count))


def ascended(y: Tensor, gains: Tensor, values: Tensor, limits: Limits) -> Tensor:
    """A step of dual ascent. It stops at zero, unless the other limit is violated. A row that is NaN keeps its y."""
    above = (y + gains * (values - limits.upper)).clamp_min_(0).where(limits.upper.isfinite(), 0.0)
    below = (y + gains * (values - limits.lower)).clamp_max_(0).where(limits.lower.isfinite(), 0.0)
    return (above + below).where(values.isfinite(), y)
