"""What a step makes of an `ExpectedConstraint`: its estimates, and how far they warrant going."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from sisqo_torch.constraints.filters import JacobianFilter, ValueFilter
from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import MOST_MISSES, EstimatedBlock, Sampler, never_finite
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import Ranks
from sisqo_torch.state import Part, kept

_SURE = 4.0  # standard errors
_REACH = 0.1  # of ‖x‖, for a row whose gradient has all but vanished


def longest_moves(jacobian: Tensor, x: Tensor) -> Tensor:
    """How far each row may be asked to go at once."""
    return jacobian.norm(dim=1).mul_(x.norm().clamp_min_(1).mul_(_REACH))


class Estimates:
    """This step's, of all the expectations. Their figures come with the next read."""

    SHARE = 0.2  # of the way to a limit, per step. No trial point checks these rows, so the next batches get a say

    def __init__(self, linearization: Linearization) -> None:
        self._linearization, self._spans = linearization, linearization.estimated_spans()
        self._moves = [longest_moves(block.jacobian, linearization.x) for block in linearization.estimates]
        columns = [
            linearization.join([block.c for block in linearization.estimates]),
            linearization.join([block.variance for block in linearization.estimates]),
            linearization.join([linearization.c[rows] for _, rows in self._spans]),
            linearization.join(self._moves),
        ]
        self._reading, self._count = linearization.ranks.request(maxima=columns if self._spans else ()), len(columns[0])

    def _column(self, index: int) -> list[float]:
        return self._reading.values[index * self._count : (index + 1) * self._count]

    def violation(self, slight: float) -> float:
        """The norm of those that are beyond doubt, and over that share of the longest move."""
        rows = zip(self._column(1), self._column(2), self._column(3), strict=True)
        return math.hypot(*(c for variance, c, most in rows if abs(c) > max(_SURE * variance**0.5, slight * most)))

    def described(self) -> dict[str, dict[str, tuple[float, ...]]]:
        """The report's fields."""
        leaves = [leaf for block in self._linearization.estimates for leaf in block.leaves]
        columns = {"estimates": iter(self._column(0)), "standard_errors": map(math.sqrt, self._column(1))}
        return {
            field: {leaf.name or "constraint": tuple(islice(column, leaf.size)) for leaf in leaves}
            for field, column in columns.items()
        }

    def target(self, others: Tensor | None, beta: float) -> Tensor | None:
        """Add to `others` the part of the way to its nearer limit that an estimated row is not to go in this step.

        That holds from either side: a row that used up its room at once would settle at the outer edge of its noise.
        """
        if not (linearization := self._linearization).estimates:
            return others
        target = torch.zeros_like(linearization.c) if others is None else others.clone()
        gaps = linearization.values if linearization.limits is None else linearization.limits.gaps(linearization.values)
        for (_, rows), moves in zip(self._spans, self._moves, strict=True):
            gap, most = gaps[rows], moves.masked_fill(linearization.c[rows] == 0, math.inf)
            torch.sub(gap, gap.mul(min(self.SHARE / beta, 1)).clamp_(-most, most), out=target[rows])
        return target


@dataclass
class Tracking(Part):
    FIRST_BATCHES = 8
    MULTIPLIER_RATE = 0.02

    filters: dict[str, dict[str, Tensor]] | None = kept(None, "parameters")
    seed: int | None = None
    mean_y: Tensor | None = kept(None, "rows")  # the multipliers come and go with the noise

    def samplers(
        self,
        functions: Sequence[ConstraintFunction],
        flat: FlatParameters,
        x: Tensor,
        ranks: Ranks,
        step: int,
        check: bool,
    ) -> list[Sampler]:
        """Their draws follow from `torch.manual_seed` as it stood at the first step, and from the step."""
        if self.seed is None and functions:
            self.seed = torch.initial_seed()
        seed = (((self.seed or 0) << 24) + step) << 8
        return [Sampler(each, flat, x, ranks, seed + index, check) for index, each in enumerate(functions)]

    def estimate(self, sampler: Sampler) -> EstimatedBlock:
        name, x, batch_error, filters = sampler.function.name, sampler.x, None, self.filters or {}
        (is_replaced,) = sampler.ranks.agree(sampler.function.batches is not sampler.function.estimated)
        if (last := filters.get(name)) and not is_replaced:
            sample = sampler.draw(last["x"])
            if len(last["value"]) != len(sample.value):
                raise ValueError(
                    f"The checkpoint is for a different problem. {label(name)} had {len(last['value'])} rows, and has "
                    f"{len(sample.value)} here."
                )
            size, expected = torch.maximum(last["size"], sample.weight.max()), last["jacobian"] @ (x - last["x"])
            values = ValueFilter._make(map(last.__getitem__, ValueFilter._fields)).updated(sample, size, expected)
            rows, batch_error = JacobianFilter._make(map(last.__getitem__, JacobianFilter._fields)).updated(
                sample, size
            )
        else:
            mean = sampler.mean(self.FIRST_BATCHES, self.FIRST_BATCHES)
            size, values, rows = mean.size, ValueFilter.started(mean), JacobianFilter.started(mean)

        def check(misses: float) -> None:
            if misses >= MOST_MISSES:
                raise never_finite(name, derivative=bool(sampler.block.c.isfinite().all()))

        sampler.ranks.request(maxima=[rows.misses.max()], check=check)
        self.filters = filters | {name: {"x": x, "size": size} | values._asdict() | rows._asdict()}
        block = EstimatedBlock(sampler.block, x, values.value, values.variance, rows.jacobian)
        block.batch_error = batch_error
        return block

    def learn(self, linearization: Linearization, y: Tensor, step: int, decay: float) -> None:
        """Average the estimated rows' multipliers. Short steps count for less."""
        last, self.mean_y = self.mean_y, y.clone() if linearization.estimates else None
        if last is None or self.mean_y is None:
            return
        rate = max(self.MULTIPLIER_RATE * decay, 1 / step)
        gaps = (
            linearization.c
            if linearization.limits is None
            else linearization.limits.gaps(linearization.values) - linearization.c
        )
        for block, rows in linearization.estimated_spans():
            in_play = (y[rows] != 0) | (gaps[rows].square() <= _SURE**2 * block.variance)
            torch.mul(last[rows].lerp(y[rows], rate), in_play, out=self.mean_y[rows])
