"""The multipliers and the active set, from which the next step's solves start."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.qp.active_set import bound_multipliers
from sisqo_torch.qp.program import Solution
from sisqo_torch.state import Part, kept


@dataclass
class WarmStart(Part):
    """Multipliers are in the scale of the user's constraints."""

    SHORTENING = 0.85  # of the planned iterations, after a solve that could stop at its first check

    y: Tensor | None = kept(None, "rows")
    reported: Tensor | None = kept(None, "rows")  # where the user is to see others, which have the right signs
    sides: Tensor | None = kept(None, "rows", "parameters")  # as in `Face`, but 0 for equalities
    of_bounds: Tensor | None = kept(None, "parameters")
    anchor: float = kept(math.inf, "rows")  # the μ at which the active rows gave way by as much as the violation
    iterations: tuple[float, float] = kept((1.0, 1.0), "route")  # planned for the normal and the tangential solve

    @property
    def first_checks(self) -> tuple[int, int]:
        """Each check waits for the device, so the first is put off until about where the last solve ended."""
        return math.ceil(self.iterations[0]), math.ceil(self.iterations[1])

    def Jt_y(self, linearization: Linearization) -> Tensor:
        return torch.zeros_like(linearization.x) if self.y is None else linearization.transpose(self.y)

    def drop_multipliers(self) -> None:
        self.y = None

    def hold(self, y: Tensor, of_bounds: Tensor | None) -> None:
        """Keep the multipliers of a step that solved nothing."""
        self.y, self.reported, self.sides, self.of_bounds = y, None, None, of_bounds

    def learn(self, solution: Solution) -> None:
        scaled, normal, y = solution.scaled, solution.normal, solution.y
        dtype = scaled.linearization.x.dtype
        self.y, self.reported = scaled.times_row_scale(y).to(dtype), None
        taken = zip(self.iterations, (normal.iterations, solution.direction.iterations), strict=True)
        plans = [count if count > math.ceil(plan) else max(self.SHORTENING * plan, 1.0) for plan, count in taken]
        self.iterations = plans[0], plans[1]
        if (active_set := solution.active_set) is None or (sides := solution.face.sides) is None:
            return
        self.sides = sides = sides.masked_fill(active_set.fixed, 0).to(dtype)
        rows, bounds, t = sides[: len(y)], sides[len(y) :], solution.hessian.t
        give = t * math.sqrt(active_set.sizes(solution.face).values[1])
        self.anchor = scaled.c_norm / give if give else math.inf
        # y leaves out the cost of the normal step, so a sign may be wrong. Count that in, if it is the smaller change.
        # On dependent rows the signs hold only for the very solve that chose the face.
        whole = torch.add(y, normal.w, alpha=-1 / t) if active_set.multipliers is None else active_set.multipliers
        wrong = (y * rows).clamp_max_(0)
        y = whole.where(scaled.linearization.ranks.total(torch.dot(wrong, wrong)) > (normal.length / t) ** 2, y)
        self.reported = scaled.times_row_scale(y.masked_fill(y * rows < 0, 0)).to(dtype)
        if len(bounds):
            z = bound_multipliers(solution.face, y).to(dtype)
            self.of_bounds = z.masked_fill_(z * bounds < 0, 0)
