"""What a step makes of an `ExpectedConstraint`: its estimates, and how far they warrant going."""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import label
from sisqo_torch.curvature.base import Point
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import MOST_MISSES, EstimatedBlock, Sampler, never_finite
from sisqo_torch.ranks import Ranks
from sisqo_torch.safeguards.filters import JacobianFilter, ValueFilter
from sisqo_torch.state import Kept, Part

_FIRST_BATCHES = 8
MOST_SHARE = 0.2  # of a violation per step. No trial point checks these rows, so the next batches must have their say
_LEAST_SHARE = 0.01  # a row that creeps follows the mean of some two hundred estimates
_REACH = 0.1  # of ‖x‖, for a row whose gradient has all but vanished
_SURE = 4.0  # standard errors
_MULTIPLIER_RATE = 0.02  # slower than Adam's momentum, so that the mean knows little of any one batch


class Tracking(Part):
    filters = Kept[dict[str, dict[str, Tensor]]]("expectations", {}, "parameters")
    seed = Kept[int | None]("expectation_seed", None)
    owed = Kept("expectation_batches_owed", 0)  # by steps that drew none; only their values are taken
    force: Tensor | None = None  # from `unbiased`

    def samplers(self, functions: Sequence[ConstraintFunction], x: Tensor, ranks: Ranks, check: bool) -> list[Sampler]:
        """Their draws follow from `torch.manual_seed` as it stood at the first step, and from the step."""
        if self.seed is None and functions:
            self.seed = torch.initial_seed()
        seed = (((self.seed or 0) << 24) + self.state.shared.get("steps", 0)) << 8
        return [Sampler(each, self.state.flat, x, ranks, seed + index, check) for index, each in enumerate(functions)]

    def estimate(self, sampler: Sampler) -> EstimatedBlock:
        name, x, batch_error = sampler.function.name, sampler.x, None
        (is_replaced,) = sampler.ranks.agree(sampler.function.batches is not sampler.function.estimated)
        if (kept := self.filters.get(name)) and not is_replaced:
            sample = sampler.draw(kept["x"])
            if len(kept["value"]) != len(sample.value):
                raise ValueError(
                    f"The checkpoint is for a different problem. {label(name)} had {len(kept['value'])} rows, and has "
                    f"{len(sample.value)} here."
                )
            size, expected = torch.maximum(kept["size"], sample.weight.max()), kept["jacobian"] @ (x - kept["x"])
            pooled = sampler.extended(sample, kept["x"], self.owed) if self.owed else sample
            values = ValueFilter(*map(kept.__getitem__, ValueFilter._fields)).updated(pooled, size, expected)
            rows, batch_error = JacobianFilter(*map(kept.__getitem__, JacobianFilter._fields)).updated(sample, size)
        else:
            mean = sampler.mean(_FIRST_BATCHES, _FIRST_BATCHES)
            size, values, rows = mean.size, ValueFilter.started(mean), JacobianFilter.started(mean)

        def receive(misses: float) -> None:
            if misses >= MOST_MISSES:
                raise never_finite(name, derivative=bool(sampler.block.c.isfinite().all()))

        sampler.ranks.later([rows.misses.max()], receive)
        self.filters = self.filters | {name: {"x": x, "size": size} | values._asdict() | rows._asdict()}
        block = EstimatedBlock(sampler.block, x, values.value, values.variance, rows.jacobian)
        block.blur, block.batch_error = values.blur, batch_error
        return block

    def unbiased(self, point: Point, mean_y: Tensor | None) -> Point:
        """In Jᵀy, put the batch's own Jacobian behind the part of y that is older than the estimates' errors.

        Its mean is then that of the true J, however far the estimate lags.
        """
        here, force = point.linearization, point.force
        for block, rows in here.estimated_spans():
            if block.batch_error is not None and mean_y is not None:
                force = force + here.ranks.total(mean_y[rows] @ block.batch_error)
        self.force = force if here.estimates else None
        return point._replace(force=force)

    def averaged(self, here: Linearization, y: Tensor, mean_y: Tensor | None, decay: float) -> Tensor:
        """Average the estimated rows' multipliers, which come and go with the noise. Short steps count for less."""
        if not here.estimates or mean_y is None:
            return y
        mean, rate = y.clone(), max(_MULTIPLIER_RATE * decay * (1 + self.owed), 1 / self.state.shared["steps"])
        gaps = here.c if here.limits is None else here.limits.gaps(here.values) - here.c
        for block, rows in here.estimated_spans():
            in_play = (y[rows] != 0) | (gaps[rows].square() <= _SURE**2 * block.variance)
            mean[rows] = mean_y[rows].lerp(y[rows], rate) * in_play
        return mean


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
        share = certainty.mul_(MOST_SHARE / beta).add_(_LEAST_SHARE / beta).clamp_max_(1)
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
