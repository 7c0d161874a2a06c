"""Multipliers for rows that are known only through the loop's noisy values.

They follow a proportional-integral rule, as in νPI (Sohrabi et al., 2024), with the gain of a Newton step on the dual:
one over JH⁻¹Jᵀ, which is measured along one direction now and then. All motion is the inner optimizer's own.

Under a momentum β, x and y are a damped spring whose force comes a step late. It winds itself up once its stiffness, or
the integral term's rate, exceeds the friction 1 − β. So the values are not filtered, which would add to the delay, and
constraints that may pull along one line share the gain. That gain goes with the root of the friction only, since the
H⁻¹ that is measured on noisy gradients already holds the other root.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.constraints.response import Rates, smoothed

_GAIN = 0.15  # of a Newton step, for the proportional term
_INTEGRAL_RATE = 0.02  # of that term, per step
_FILTER_RATE, _SLOW_RATE = 0.1, 0.02  # of the mean: at the peak learning rate, and as that dies out
_MOST_FORCE = 0.9  # the proportional term's share of the gradient, which it is itself a part of
_MOST_CHANGE = 1.0  # or of the integral term, if that is more
_FIRST_SHARE = 1e-3  # or of a Newton step, if both vanish
_MOST_RISE = 0.03  # of that bound, for the integral term in one step
_MOST_NOISE = 0.6  # of that bound, for what one standard deviation of the values would ask
_HORIZON = 50.0  # steps; a violation that is on course to vanish within them needs no larger multiplier
_HASTENING, _MOST_HASTE = 1.3, 20.0  # the former for each measurement
_CHANGED = 0.99  # the ratio of two measurements that differ by more than rounding
_HEADWAY = 0.25  # of the speed that the whole gradient would give a row
_SURE = 4.0  # standard errors
_STALE = 100.0  # a variance that many times the recent one is left from where the values were far larger
_SLIGHT = 0.02  # of a limit, or if that is zero of the largest violation
_MOST_SPREAD = 30.0  # between a row's scale and the typical row's
_EXAMPLE_GAIN, _MOST_EXAMPLE_RATE = 0.01, 0.5  # an example's own value comes unfiltered, and seldom


class Trend(NamedTuple):
    """From one measurement to the next."""

    is_enough: Tensor | bool = False  # a row that makes headway needs no larger y
    easing: Tensor | float = 1.0  # the factor on y that keeps Jᵀy as it was; it raises y no faster than the haste

    @property
    def has_leapt(self) -> Tensor | bool:
        """J has doubled. That shows a row on its way even while an old spike in its values passes for noise."""
        return 2 * self.easing < 1


@dataclass
class Means:
    """The rows of one `ObservedConstraint`. The gains are set on the steps that measure, and serve until the next."""

    y: Tensor  # what the next gradient uses
    integral: Tensor
    mean: Tensor
    weight: Tensor  # the filter's total on the steps that saw the row
    last: Tensor
    noise: Tensor  # the variance of one step's value, from successive differences, times `noise_weight`
    recent_noise: Tensor  # the same from the last few differences that were not zero, as a rare event's mostly are
    slow_mean: Tensor
    average: Tensor  # of y, for the user
    worst: Tensor  # the largest violation so far
    gains: Tensor
    most: Tensor  # of the proportional term
    most_rise: Tensor  # of the integral term, in one step
    haste: Tensor  # a factor on its rate
    scale: Tensor  # of each row, relative to the others
    curvature: Tensor  # JH⁻¹Jᵀ along the probes, in scaled rows and for a learning rate of 1
    response: Tensor  # H⁻¹ along them, likewise
    gradient: Tensor  # gᵀH⁻¹g for the whole gradient, likewise
    largest_batch: int = 0  # that an `ExpectedConstraint` has drawn
    unmeasured_steps: int = 0
    noise_weight: float = 0.0
    variance_share: float = 0.0  # the variance of `mean` over that of one value, times the square of its weight

    @classmethod
    def started(cls, rows: Tensor) -> "Means":
        vectors = {field.name: torch.zeros_like(rows) for field in fields(cls) if field.type is Tensor}
        scalars = {name: rows.sum() for name in ("curvature", "response", "gradient")}
        return cls(**vectors | scalars | {"scale": rows + 1})  # type: ignore[arg-type]

    @property
    def variance(self) -> Tensor:
        """Of `mean`."""
        share = self.variance_share / (self.noise_weight or 1.0)
        return (self.noise * share / self.weight.square()).nan_to_num_(0.0, 0.0)

    @property
    def deviation(self) -> Tensor:
        """Of one step's value."""
        return (self.noise / (self.noise_weight or 1.0)).sqrt()

    def probe(self, values: Tensor, limits: Limits, index: Tensor | slice) -> Tensor:
        """The direction in which to measure JH⁻¹Jᵀ: the one in which these values would move y.

        It leaves out the rows that are NaN.
        """
        y, scale = self.y[index], self.scale[index]
        is_working = (y != 0) | (limits.outside(values) != 0)
        probe = (limits.gaps(values) * is_working / scale).nan_to_num_(0.0, 0.0, 0.0)
        probe = probe.where(probe.any(), values.isfinite())
        return (probe / probe.norm() / scale).nan_to_num_(0.0)

    def measure(self, probe_norms: Tensor, gradient_norms: Tensor, responses: Tensor, rates: Rates) -> Trend:
        """Too high a gain is the worse fault, so a longer J counts at once.

        A larger H⁻¹ does not, since it leaps whenever the gradient passes zero while a momentum carries on.
        """
        squares, old_response, old_curvature = probe_norms.square(), self.response, self.curvature
        # A first step that was lost in rounding is taken to be gradient descent's, or no force would ever lengthen it.
        responses = responses.where(responses.any() | (old_response > 0) | ~gradient_norms.isfinite().all(), 1.0)
        found, square = (squares @ responses).nan_to_num_(0.0, 0.0), squares.sum()
        self.response = smoothed(self.response, found / square)
        self.curvature = smoothed(self.curvature, found).maximum((square * self.response / 2).nan_to_num_(0.0, 0.0))
        self.gradient = smoothed(self.gradient, gradient_norms.square() @ responses)
        response, curvature = self.response / old_response, self.curvature / old_curvature
        easing = (response / curvature).sqrt_().nan_to_num_(1.0).clamp_max_(_HASTENING)
        steps, self.unmeasured_steps = self.unmeasured_steps, 0
        if rates.is_adaptive:  # a larger y gives no longer step, or the same y moves c ever faster
            return Trend((response < _CHANGED) | (_CHANGED * curvature > 1), easing)
        # SGD's speed goes with y, which must go on rising unless c gains speed faster without that.
        return Trend(curvature > (1 + _MOST_RISE) ** steps, easing)

    def update(
        self, values: Tensor, limits: Limits, rates: Rates, trend: Trend | None, pressing: Tensor | int = 1
    ) -> None:
        """Take in one step's means. A NaN stands for a row that the step did not see.

        A step that measures has a `trend`. `pressing` counts the optimizer's constraints on means that have a
        multiplier, and so share the gain.
        """
        seen, rate = values - values == 0, max(_FILTER_RATE * rates.decay**0.5, _SLOW_RATE)
        latest, is_known = values.where(seen, self.last), self.weight > 0
        squares = (latest - self.last).square_().mul_(is_known)
        self.noise = self.noise.lerp(squares, _SLOW_RATE)
        self.recent_noise = self.recent_noise.lerp(squares, squares.sign().mul_(_FILTER_RATE))
        self.noise_weight += _SLOW_RATE * (2 * bool(self.variance_share) - self.noise_weight)
        self.variance_share = (1 - rate) ** 2 * self.variance_share + rate**2
        self.unmeasured_steps += 1
        self.weight, self.last = self.weight.lerp(seen.to(values), rate), latest
        self.mean = self.mean.lerp(latest, (rate / self.weight).where(seen, 0.0))
        self.slow_mean = self.slow_mean.lerp(latest, _SLOW_RATE).where(is_known, latest)
        if trend is not None:
            self.noise = self.noise.minimum(_STALE * self.recent_noise)
            self._set_gains(limits, rates, trend, pressing)
        integral_gains = self.gains * self.haste * (_integral_rate(rates) * seen)
        rise = ascended(self.integral, integral_gains, latest, limits).sub_(self.integral)
        self.integral = rise.clamp_(-self.most_rise, self.most_rise).add_(self.integral)
        self.y = ascended(self.integral, self.gains, latest, limits)
        self.y.clamp_(self.integral - self.most, self.integral + self.most)
        self.average = self.average.lerp(self.y, _SLOW_RATE * rates.decay)  # y says little once x stands still

    def _set_gains(self, limits: Limits, rates: Rates, trend: Trend, pressing: Tensor | int) -> None:
        sizes, gap, excess = self.scale * self.curvature.sqrt(), limits.gaps(self.mean), limits.outside(self.mean)
        is_pressing = (self.y != 0) | (excess != 0)
        is_sure = gap.square() > _SURE**2 * self.variance
        self._drop_reversed(limits, is_sure)
        most = (_MOST_FORCE * (self.gradient / is_pressing.sum().clamp_min(1)).sqrt() / sizes).nan_to_num_(0.0, 0.0)
        newton = (1 / rates.lr / sizes.square()).nan_to_num_(0.0, 0.0)
        # A larger force would then only inflate Adam's moments, or send a momentum through the limit.
        holds = self._makes_headway(excess, newton, most) & is_sure & trend.is_enough
        self.integral = (self.integral * trend.easing).where(holds, self.integral)
        # The gradient vanishes where y balances the loss, and at a start that is the loss's minimum.
        most = most.maximum(_MOST_CHANGE * self.integral.abs())
        first, least = _FIRST_SHARE * newton * gap.abs(), rates.least_gradient * self.response.sqrt() / sizes
        most = most.where(most > 0, first).fmax(least.minimum(first * rates.decay))
        self.most = most.minimum(self.most * trend.easing).where(holds, most)
        gains = _GAIN * newton.minimum(newton * (rates.friction**0.5 / pressing))
        gains = gains.minimum(_MOST_NOISE * self.most / self.deviation)
        self.gains = gains.nan_to_num_(0.0, 0.0) * (self.weight > 0)
        self._set_haste(gap, is_pressing & is_sure)
        self.most_rise = _MOST_RISE * self.most * self.haste.clamp_max(1) * ~holds
        spread = self.noise.sqrt()  # a row's scale shows in how much it changes from step to step
        typical = spread.where(spread > 0, torch.nan).log().nanmean().exp()
        found = (spread / typical).where(spread > 0, 1.0).clamp_(1 / _MOST_SPREAD, _MOST_SPREAD)
        self.scale = smoothed(self.scale, found)

    def _makes_headway(self, excess: Tensor, newton: Tensor, force: Tensor) -> Tensor:
        """Mark the rows whose proportional term is at its bound, and whose excess falls as if little opposed it.

        That cannot be told under a force too small to move a row by more than its noise.
        """
        lag = self.noise_weight / 2 / _SLOW_RATE  # of the slow mean, which is less in the first steps
        closing, unopposed = (self.slow_mean - self.last) * excess.sign(), lag * force / newton
        return (closing > _HEADWAY * unopposed) & (unopposed > self.deviation) & (self.gains * excess.abs() > self.most)

    def _drop_reversed(self, limits: Limits, is_sure: Tensor) -> None:
        """Reset an integral term that the gap outweighs from the other side (Clegg, 1958).

        Bounded by that term's size, the proportional one could only cancel it, and a loss would carry x away unopposed.
        """
        reverses = ascended(self.integral, self.gains, self.mean, limits) * self.integral < 0
        self.integral = self.integral.masked_fill(reverses & is_sure, 0.0)

    def drop_overrun(self, values: Tensor, limits: Limits, has_leapt: Tensor) -> None:
        """Reset an integral term that pushes a row which is surely past its limit, if the gradient has leapt.

        The gains fall with the square of a longer J, so they would take hundreds of steps to unwind it.
        """
        is_past = limits.gaps(values) * self.integral.sign() < -_SURE * self.deviation
        self.integral = self.integral.masked_fill(is_past & has_leapt, 0.0)

    def is_far(self, limits: Limits) -> Tensor:
        """Whether a row that has a multiplier is away from its limit, on either side."""
        is_away = limits.gaps(self.mean).abs_() > self._margin(limits)
        return (is_away & ((self.y != 0) | (self.integral != 0))).any()

    def _margin(self, limits: Limits) -> Tensor:
        """A gap within it is noise, or slight."""
        limit = (self.mean - limits.gaps(self.mean)).abs_()
        return (_SLIGHT * limit.where(limit > 0, self.worst.max())).maximum(_SURE * self.variance.sqrt())

    def _set_haste(self, gap: Tensor, is_sure: Tensor) -> None:
        """Hurry while a gap persists, as where the loss's curvature holds x back. Wait while a wide one closes."""
        ahead = (self.mean - self.slow_mean) * (_HORIZON * _SLOW_RATE)  # the slow mean lags by 1/rate steps
        left = (1 + ahead / gap).nan_to_num_(1.0).clamp_(0, 1)
        persists = is_sure & (2 * left > 1) & (gap * (gap - ahead) > 0)
        haste = torch.where(persists, _HASTENING * self.haste, self.haste / _HASTENING**2).clamp_(1, _MOST_HASTE)
        self.haste = left.where(is_sure & (2 * self.gains * gap.abs() > self.most), haste)

    def unmet(self, limits: Limits, share: float) -> Tensor:
        """The largest violation, if more than that share of the rows have one that is neither noise nor slight."""
        excess = limits.outside(self.mean).abs_().minimum(limits.outside(self.slow_mean).abs_()) * (self.weight > 0)
        self.worst = self.worst.maximum(excess)
        counts = excess > self._margin(limits)
        return (excess * counts).max() * (counts.sum() > share * len(counts))

    def for_examples(self, values: Tensor, limits: Limits, index: Tensor, rates: Rates) -> Tensor:
        """The multipliers of an augmented Lagrangian, for examples whose values are at hand.

        Each has its own penalty (Birgin and Martínez, 2014), which rises while its multiplier keeps moving one way.
        Otherwise one that was gathered under a wide violation would outlast the run, and push its row too far.
        """
        y, gain = self.integral[index], (_EXAMPLE_GAIN / rates.lr / self.curvature).nan_to_num_(0.0, 0.0)
        persists = (ascended(y, gain, values, limits) - y) * self.last[index] > 0
        gain = gain * self.haste[index].where(persists, 1.0)
        change = ascended(y, gain, values, limits).sub_(y).where(values - values == 0, 0.0)
        room = _MOST_FORCE * (self.gradient / self.curvature).sqrt()
        room = room.maximum(_MOST_CHANGE * y.norm()) / change.norm()
        return y.addcmul(change, room.nan_to_num_(1.0).clamp_max_(1))

    def update_examples(self, index: Tensor, values: Tensor, y: Tensor, shown: int, rates: Rates) -> None:
        """A NaN stands for a row that the step did not see, and `shown` is about the number that it did."""
        rate = min(_integral_rate(rates) * len(self.y) / max(shown, 1), _MOST_EXAMPLE_RATE)
        seen, old, last = values - values == 0, self.integral[index], self.last[index]
        change, haste = (y - old).where(seen, 0.0), self.haste[index]
        faster = (_HASTENING * haste).where(change * last > 0, 1.0).clamp_(1, _MOST_HASTE)
        self.haste.index_copy_(0, index, faster.where(seen, haste))
        self.last.index_copy_(0, index, change.where(seen, last))
        self.y = self.integral.index_copy_(0, index, new := old.add(change, alpha=rate))
        self.average.index_copy_(0, index, self.average[index].lerp(new, rate * rates.decay))
        self.mean.index_copy_(0, index, values.where(seen, self.mean[index]))
        self.slow_mean.index_copy_(0, index, self.slow_mean[index].lerp(self.mean[index], rate / 2))
        self.weight.index_add_(0, index, seen.to(self.weight))


def _integral_rate(rates: Rates) -> float:
    return _INTEGRAL_RATE * min(rates.friction, 1.0)


def ascended(y: Tensor, gains: Tensor, values: Tensor, limits: Limits) -> Tensor:
    """A step of dual ascent. It stops at zero, unless the other limit is violated."""
    above = y.addcmul(gains, values - limits.upper).clamp_min_(0).nan_to_num_(0.0)
    return above.add_(y.addcmul(gains, values - limits.lower).clamp_max_(0).nan_to_num_(0.0))
