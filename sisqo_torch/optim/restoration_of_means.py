"""`restore_feasibility` with expectations: average many batches, restore on that linear model, and look again."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.sampling import EstimatedBlock, Sampler
from sisqo_torch.derivatives.violations import Violations
from sisqo_torch.diagnostics.report import Restoration
from sisqo_torch.globalization.tracking import longest_moves
from sisqo_torch.ranks import largest

Linearize = Callable[[Tensor, Sequence[EstimatedBlock]], Linearization]

_FEWEST_BATCHES, _MOST_BATCHES, _GROWTH = 32, 512, 4
_CONFIDENCE = 2.0  # standard errors
_MARGIN = 4.0  # of them inside an inequality, so that a new sample is likely to confirm it
_LAST_LOOKS = 3


def restore_means(
    restore: Callable[[Linearization, float, int], Restoration],
    samplers: Sequence[Sampler],
    linearize: Linearize,
    tol: float,
    max_steps: int,
) -> Restoration:
    flat, batches, looks, steps = samplers[0].flat, _FEWEST_BATCHES, 0, 0
    seen: list[tuple[float, float, float, Tensor]] = []
    slopes = _Slopes()
    while True:
        x = flat.values()
        linearization = linearize(x, [sampler.at(x).estimate(batches, _FEWEST_BATCHES) for sampler in samplers])
        limits, errors = (
            linearization.limits or Limits(*2 * [torch.zeros_like(linearization.c)]),
            linearization.standard_errors(),
        )
        reach = torch.cat([limits.outside(linearization.values + side * _CONFIDENCE * errors) for side in (-1, 1)])
        certain = (linearization.c.abs() - _MARGIN * errors).clamp_min(0)
        vouched, error, beyond_noise = linearization.ranks.read(maxima=[largest(z) for z in (reach, errors, certain)])
        seen.append((vouched, Violations(linearization).largest, error, x))
        looks += batches == _MOST_BATCHES
        if vouched <= tol or steps >= max_steps or looks == _LAST_LOOKS:
            break
        margins = (_MARGIN * math.sqrt(batches / _MOST_BATCHES) * errors - tol).clamp_min_(0)
        margins = margins.minimum((limits.upper - limits.lower) / 2)
        wanted = linearization.values.clamp(limits.lower + margins, limits.upper - margins) - linearization.values
        aimed = linearize(
            x, slopes.aimed(linearization, wanted, linearization.values - limits.gaps(linearization.values))
        )
        steps += max(restore(aimed, min(tol, error) / 2 or tol, max_steps - steps).steps, 1)
        slopes.expect(aimed, flat.values())
        batches = batches if beyond_noise > tol else min(_GROWTH * batches, _MOST_BATCHES)
    vouched, violation, error, x = seen[-1] if beyond_noise <= tol else min(seen, key=lambda entry: entry[0])
    flat.write(x)
    return Restoration(
        converged=vouched <= tol, violation=violation, initial_violation=seen[0][1], steps=steps, standard_error=error
    )


class _Slopes:
    """Rescales each row of J by how far its value really moved, since a surrogate gives only the direction."""

    def __init__(self) -> None:
        self._factors: dict[str, Tensor] = {}
        self._values: dict[str, Tensor] = {}
        self._expected: dict[str, Tensor] = {}

    def aimed(self, linearization: Linearization, wanted: Tensor, nearer: Tensor) -> list[EstimatedBlock]:
        """Return estimates that are `wanted` away from their `nearer` limits."""
        blocks = []
        for block, rows in linearization.estimated_spans():
            name = block.function.name
            factors = self._factors.get(name, torch.ones_like(block.c))
            if (expected := self._expected.get(name)) is not None:
                ratios = ((block.c - self._values[name]) / expected).clamp_(0.5, 4.0)
                factors = factors * ratios.where(expected.square() > _MARGIN**2 * block.variance, 1.0)
            self._factors[name], self._values[name] = factors, block.c
            jacobian = block.jacobian * factors[:, None]
            most = longest_moves(jacobian, linearization.x)
            c = torch.where(wanted[rows] == 0, block.c, nearer[rows] - wanted[rows].clamp(-most, most))
            blocks.append(EstimatedBlock(block.sample, linearization.x, c, block.variance, jacobian))
        return blocks

    def expect(self, aimed: Linearization, point: Tensor) -> None:
        self._expected = {block.function.name: block.apply(point - aimed.x) for block in aimed.estimates}
