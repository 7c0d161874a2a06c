"""Takes over from the normal steps where they do not bring an expectation to its limit.

A network that must learn in order to meet a limit gains little from long steps along a lagging Jacobian, and is harmed
by them. The rows then get the multipliers of an observed constraint, and all motion is Adam's own.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.constraints.means import Means
from sisqo_torch.constraints.response import Rates, step_per_gradient
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.globalization.tracking import Estimates
from sisqo_torch.state import Part, kept


@dataclass
class DualAscent(Part):
    PATIENCE, PROGRESS = 12, 0.5  # so many steps promise to leave a tenth of the violation, and must at least halve it
    SLIGHT = 0.01  # of the longest move that a row may be asked for
    INTERVAL = 10  # steps between measurements

    violation: float = kept(0.0, "rows")  # beyond doubt, at the last progress
    stalled_steps: int = kept(0, "rows")  # since then
    means: dict[str, Any] | None = kept(None, "rows")

    @property
    def has_taken_over(self) -> bool:
        return self.stalled_steps > self.PATIENCE

    def watch(self, estimates: Estimates) -> None:
        violation = estimates.violation(self.SLIGHT)
        gains = violation < self.PROGRESS * self.violation or not (violation and self.violation)
        self.violation, self.stalled_steps = (violation, 0) if gains else (self.violation, self.stalled_steps + 1)

    def multipliers(self, linearization: Linearization) -> Means:
        return Means.started(linearization.c) if self.means is None else Means(**self.means)

    def Jt_y(self, linearization: Linearization) -> Tensor:
        return self.multipliers(linearization).y @ _batch_jacobian(linearization)

    def learn(
        self, linearization: Linearization, gradient: Tensor, step: Tensor, metric: Tensor, rates: Rates, count: int
    ) -> None:
        """Adam took that `step` on that Lagrangian `gradient`, with an H that is proportional to `metric`."""
        means, limits = self.multipliers(linearization), _limits(linearization)
        trend = None
        if self.means is None or count % self.INTERVAL == 0:
            probe, root = (
                means.probe(linearization.values, limits, slice(None)) @ _batch_jacobian(linearization),
                (metric * rates.lr).where(metric > 0, torch.inf).sqrt(),
            )
            along, whole, length = (
                vector.norm()[None] for vector in (probe / root, gradient / root, (step * root).nan_to_num_(0.0))
            )
            trend = means.measure(along, whole, step_per_gradient(length, whole, rates), rates)
        means.update(linearization.values, limits, rates, trend)
        self.means = vars(means)

    def unmet(self, linearization: Linearization) -> Tensor:
        means = self.multipliers(linearization)
        unmet, self.means = means.unmet(_limits(linearization), 0.0), vars(means)
        return unmet


def _limits(linearization: Linearization) -> Limits:
    return linearization.limits or Limits(*2 * [torch.zeros_like(linearization.c)])


def _batch_jacobian(linearization: Linearization) -> Tensor:
    return torch.cat(
        [b.jacobian if b.batch_error is None else b.jacobian + b.batch_error for b in linearization.estimates]
    )
