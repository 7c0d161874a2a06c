"""Takes over from the normal steps where they do not bring an expectation to its limit.

A network that must learn in order to meet a limit gains little from long steps along a lagging Jacobian, and is harmed
by them. The rows then get the multipliers of an observed constraint, and all motion is Adam's own.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.limits import Limits
from sisqo_torch.curvature.adam import Adam
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.qp.means import Means
from sisqo_torch.qp.response import Rates, step_per_gradient
from sisqo_torch.safeguards.tracking import longest_moves
from sisqo_torch.state import Kept, Part

_PATIENCE, _PROGRESS = 12, 0.5  # so many steps promise to leave a tenth of the violation, and must at least halve it
_SURE = 4.0  # standard errors
_SLIGHT = 0.01  # of the longest move that a row may be asked for
INTERVAL = 10  # steps between measurements


class DualAscent(Part):
    violation = Kept("expectation_violation", 0.0, "rows")  # beyond doubt, at the last progress
    stalled_steps = Kept("expectation_stalled_steps", 0, "rows")  # since then
    means = Kept[dict[str, Any] | None]("expectation_multipliers", None, "rows")

    @property
    def has_taken_over(self) -> bool:
        return self.stalled_steps > _PATIENCE

    def watch(self, here: Linearization) -> None:
        """The next read counts this step."""

        def receive(violation: float) -> None:
            gains = violation < _PROGRESS * self.violation or not (violation and self.violation)
            self.violation, self.stalled_steps = (violation, 0) if gains else (self.violation, self.stalled_steps + 1)

        slight = _SLIGHT * torch.cat([longest_moves(block.jacobian, here.x) for block in here.estimates])
        counts = here.c.abs() > slight.maximum(_SURE * here.standard_errors())
        here.ranks.later([(here.c * counts).norm()], receive)

    def step(self, adam: Adam, here: Linearization, gradient: Tensor, rates: Rates) -> tuple[Tensor, Means]:
        """Return Adam's step on g + Jᵀy, for the last batch's J, and the multipliers after it."""
        means = Means.started(here.c) if self.means is None else Means(**copy.deepcopy(self.means))
        limits = here.limits or Limits(*2 * [torch.zeros_like(here.c)])
        parts = [b.jacobian if b.batch_error is None else b.jacobian + b.batch_error for b in here.estimates]
        jacobian = torch.cat(parts)
        gradient = gradient + here.ranks.total(means.y @ jacobian)
        mean, variables = adam.stepped(gradient, here.x, False, here.ranks)
        here.ranks.read()
        scaled_step = variables.from_gradient(mean).mul_(-adam.hessian().t * adam.groups.beta)
        adam.pause()
        if measures := self.means is None or self.state.shared["steps"] % INTERVAL == 0:
            probe = means.probe(here.values, limits, slice(None)) @ jacobian
            along, whole = (variables.from_gradient(vector).norm()[None] for vector in (probe, gradient))
            means.measure(along, whole, step_per_gradient(scaled_step.norm()[None], whole, rates))
        means.update(here.values, limits, rates, measures)
        self.means = vars(means)
        return variables.to_parameters(scaled_step), means
