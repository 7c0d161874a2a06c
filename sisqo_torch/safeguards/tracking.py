"""Follows the mean behind an `ExpectedConstraint`, and its Jacobian, from one batch for each step.

The value has a Kalman filter. Its prediction is the change that the last step made on the new batch, as in STORM
(Cutkosky and Orabona, 2019), so it does not lag. Both variances are measured: that of a batch's value, and that of this
change. J is a running mean whose span grows for as long as its errors look like noise.
"""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import MOST_MISSES, EstimatedBlock, Sample, Sampler, never_finite
from sisqo_torch.ranks import Ranks
from sisqo_torch.state import Kept, Part

_FIRST_BATCHES = 8
_RATE = 0.05  # of the running means of the variances
_WHITE, _MOST_EXCESS = 2.0, 20.0  # J's drift over what noise explains: at the first, lag and noise are equal
_MOST_SHARE = 0.2  # of a violation per step. No trial point checks these rows, so the next batches must have their say
_LEAST_SHARE = 0.01  # a row that creeps follows the mean of some two hundred estimates
_REACH = 0.1  # of ‖x‖, for a row whose gradient has all but vanished
_SURE = 4.0  # standard errors
_MULTIPLIER_RATE = 0.02


class _Filter(NamedTuple):
    """One entry for each row, or one row in the matrices."""

    x: Tensor
    size: Tensor  # of a full batch
    value: Tensor
    variance: Tensor
    noise: Tensor  # the variance of a full batch's value
    wander: Tensor  # and that of its change over a step
    travel: Tensor  # the mean size of that change
    jacobian: Tensor
    gain: Tensor
    drift: Tensor  # a running mean of J's errors,
    scatter: Tensor  # and one of their squares
    misses: Tensor


class Tracking(Part):
    filters = Kept[dict[str, dict[str, Tensor]]]("expectations", {}, "parameters")
    seed = Kept[int | None]("expectation_seed", None)

    def samplers(self, functions: Sequence[ConstraintFunction], x: Tensor, ranks: Ranks, check: bool) -> list[Sampler]:
        """Their draws follow from `torch.manual_seed` as it stood at the first step, and from the step."""
        if self.seed is None and functions:
            self.seed = torch.initial_seed()
        seed = (((self.seed or 0) << 24) + self.state.shared.get("steps", 0)) << 8
        return [Sampler(each, self.state.flat, x, ranks, seed + index, check) for index, each in enumerate(functions)]

    def estimate(self, sampler: Sampler) -> EstimatedBlock:
        name = sampler.function.name
        sample = sampler.draw(kept["x"]) if (kept := self.filters.get(name)) else None
        if kept and sample and len(kept["value"]) == len(sample.value):
            found, batch_error = _updated(_Filter(**kept), sample, sampler.x)
        else:
            found, batch_error = _started(sampler), None

        def receive(misses: float) -> None:
            if misses >= MOST_MISSES:
                raise never_finite(name, derivative=bool(sampler.block.c.isfinite().all()))

        sampler.ranks.later([found.misses.max()], receive)
        self.filters = self.filters | {name: found._asdict()}
        block = EstimatedBlock(sampler.block, sampler.x, found.value, found.variance, found.jacobian)
        block.blur = (found.wander / found.travel).nan_to_num_(0.0, 0.0)
        block.batch_error = batch_error
        return block

    def unbiased(self, here: Linearization, force: Tensor, mean_y: Tensor | None) -> Tensor:
        """Return Jᵀy with the batch's own Jacobian behind the part of y that is older than the estimates' errors.

        Its mean is then that of the true J, however far the estimate lags.
        """
        for block, rows in here.estimated_spans():
            if block.batch_error is not None and mean_y is not None:
                force = force + here.ranks.total(mean_y[rows] @ block.batch_error)
        return force

    def averaged(self, here: Linearization, y: Tensor, mean_y: Tensor | None, decay: float) -> Tensor:
        """Average the estimated rows' multipliers, which come and go with the noise. Short steps count for less."""
        if not here.estimates or mean_y is None:
            return y
        mean, rate = y.clone(), max(_MULTIPLIER_RATE * decay, 1 / self.state.shared["steps"])
        gaps = here.c if here.limits is None else here.limits.gaps(here.values) - here.c
        for block, rows in here.estimated_spans():
            in_play = (y[rows] != 0) | (gaps[rows].square() <= _SURE**2 * block.variance)
            mean[rows] = mean_y[rows].lerp(y[rows], rate) * in_play
        return mean


def _started(sampler: Sampler) -> _Filter:
    value, variance, weight, size, jacobian = sampler.mean(_FIRST_BATCHES, _FIRST_BATCHES)
    zero, gain, drift = torch.zeros_like(value), torch.full_like(value, 0.5), torch.zeros_like(jacobian)
    return _Filter(
        sampler.x, size, value, variance, variance * weight / size, zero, zero, jacobian, gain, drift, zero, zero
    )


def _updated(old: _Filter, sample: Sample, x: Tensor) -> tuple[_Filter, Tensor]:
    """Also return the batch's J less the new estimate. A gain that knew of this batch's error would bring a bias."""
    size, tiny = torch.maximum(old.size, sample.weight.max()), torch.finfo(x.dtype).tiny
    share, expected = sample.weight / size, old.jacobian @ (x - old.x)
    surprise = sample.change / size - share * expected  # a small batch speaks for its share, and J for the rest
    predicted, prior = old.value + expected + surprise, old.variance + old.wander + tiny
    error = sample.value / sample.weight.clamp_min(tiny) - predicted
    gain = (prior * share / (prior * share + old.noise).clamp_min(tiny)).where(old.noise > 0, share)
    noise = old.noise.lerp(share * error.square(), _RATE * (share > 0).to(x.dtype))
    value, variance = torch.addcmul(predicted, gain, error), prior * (1 - gain)
    wander, travel = old.wander.lerp(surprise.square(), _RATE), old.travel.lerp(expected.abs(), _RATE)

    share = sample.jacobian_weight / size
    errors, rate = sample.jacobian.div_(size).addcmul_(old.jacobian, share[:, None], value=-1), old.gain
    drift = old.drift.lerp(errors, (rate * (share > 0))[:, None])
    scatter = old.scatter.lerp(torch.linalg.vecdot(errors, errors), rate.clamp_min(_RATE) * (share > 0))
    excess = torch.linalg.vecdot(drift, drift) * (2 - rate).square() / (rate * scatter + tiny)
    next_rate = (rate * (rate * share * (excess.clamp_max(_MOST_EXCESS) - _WHITE)).exp()).clamp_max_(0.5)
    jacobian, misses = torch.addcmul(old.jacobian, errors, rate[:, None]), (old.misses + 1) * (share == 0)
    new = _Filter(x, size, value, variance, noise, wander, travel, jacobian, next_rate, drift, scatter, misses)
    return new, errors.mul_(1 - rate[:, None])


def longest_moves(jacobian: Tensor, x: Tensor) -> Tensor:
    """How far each row may be asked to go at once."""
    return _REACH * x.norm().clamp_min(1) * jacobian.norm(dim=1)


def unwarranted(here: Linearization, others: Tensor | None, beta: float) -> Tensor | None:
    """Add to `others` the part of the way to its nearer limit that an estimated row is not to go in this step.

    A move blurs the estimate, above all that of a rate, which changes by whole examples. Where the way is shorter than
    that blur and than the estimate's error, the row creeps. It does so from either side: a row that used up its room at
    once would settle at the outer edge of its noise.
    """
    if not here.estimates:
        return others
    left = torch.zeros_like(here.c) if others is None else others.clone()
    gaps = here.values if here.limits is None else here.limits.gaps(here.values)
    for block, rows in here.estimated_spans():
        gap, most = gaps[rows], longest_moves(block.jacobian, here.x).masked_fill_(here.c[rows] == 0, math.inf)
        doubt = torch.minimum(_SURE**2 * block.variance, (_SURE / 2 * block.blur).square())
        certainty = doubt.div_(gap.square()).add_(1).pow_(-2).nan_to_num_(0.0)
        share = certainty.mul_(_MOST_SHARE / beta).add_(_LEAST_SHARE / beta).clamp_max_(1)
        left[rows] = gap - (share * gap).clamp_(-most, most)
    return left


def is_surely_far(here: Linearization) -> bool:
    """Whether an estimate is outside its limits beyond doubt, and by more than a short step would mend."""
    bounds = torch.full_like(here.c, math.inf)
    for block, rows in here.estimated_spans():
        bounds[rows] = (_SURE * block.variance.sqrt()).maximum(longest_moves(block.jacobian, here.x) / 10)
    return here.ranks.read(maxima=[(here.c.abs() > bounds).any().to(here.x.dtype)])[0] > 0


def described(here: Linearization) -> dict[str, dict[str, tuple[float, ...]]]:
    """The report's fields."""
    if not here.estimates:
        return {}
    values, variances = torch.cat([torch.stack([b.c, b.variance]) for b in here.estimates], 1).tolist()
    leaves = [leaf for block in here.estimates for leaf in block.leaves]
    columns = {"estimates": iter(values), "standard_errors": map(math.sqrt, variances)}
    return {
        field: {leaf.name or "constraint": tuple(islice(column, leaf.size)) for leaf in leaves}
        for field, column in columns.items()
    }
