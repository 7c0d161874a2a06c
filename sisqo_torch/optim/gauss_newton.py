"""The optimizer for sums of squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch import internals
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.curvature.base import Curvature, InUnits, Point
from sisqo_torch.curvature.gauss_newton import GaussNewton
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.residuals import Residuals
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Effort, Scaled
from sisqo_torch.jacobian.choice import Choice, JacobianChoice, PreconditionerChoice
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.interrupts import GuardedCleanup
from sisqo_torch.optim.method import Method
from sisqo_torch.optim.replicas import Distribution, connect
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks
from sisqo_torch.safeguards.averaging import Averaging
from sisqo_torch.safeguards.continuity import Fixed
from sisqo_torch.safeguards.damping import RelativeFloor, Undamped
from sisqo_torch.safeguards.gentle_start import AtOnce
from sisqo_torch.safeguards.levenberg import Levenberg
from sisqo_torch.safeguards.rising_weight import RisingWeight
from sisqo_torch.state import State


class GaussNewtonMethod(Method):
    effort = Effort(max_iterations=50)
    warm_starts = False  # 1/λ would magnify the rounding in Jᵀy
    watches_merit = False

    def __init__(
        self, state: State, groups: Groups, choice: Choice, options: Options, residuals: Linearization
    ) -> None:
        super().__init__(state, groups, choice, options)
        self._residuals, self._averaging = residuals, Averaging(state)
        self._averaging.judge(residuals)
        share, last_step = 1 / self._averaging.span, self._averaging.worth_continuing(residuals.x)
        self._curvature = GaussNewton(state, groups, residuals, options.memory_budget, share, last_step)
        self._search = Levenberg(self._curvature, options, self._averaging.most_fall)

    def curvature(self) -> Curvature:
        return self._curvature

    def route(self, here: Linearization, curvature: Curvature) -> Route:
        route = self.choice.route(self.state, here, self.options, 1, diagonal=False, dear_products=True)
        route.age, route.measures_mixed_rows = None, False
        return route

    def gentle_start(self, here: Linearization) -> AtOnce:
        if self.options.damping and here.row_count:
            return RisingWeight(self.state, self._curvature, self._search, bool(self.options.gentle_start_steps))
        return AtOnce(self.state)

    def damping(self, scaled: Scaled, continuity: Fixed, gentle_start: AtOnce, boost: float) -> Undamped:
        return RelativeFloor(
            self.state, gentle_start.least_damping, self.least_damping(scaled.linearization, continuity)
        )

    def search(self, point: Point, scaled: Scaled, problem: ScaledSubproblem) -> Levenberg:
        self._search.scaled = scaled
        return self._search

    def gradient(self, ranks: Ranks) -> Tensor:
        """It comes from the residuals, and `.grad` is not read."""
        return torch.zeros_like(self._residuals.x)

    def finish(self, report: dict[str, Any]) -> dict[str, Any]:
        self._averaging.learn(self._curvature, self._search.reached)
        return {"hessian_shift": self._curvature.shift}


class RestoringMethod(Method):
    """All that `restore_feasibility` asks of a method is its variables."""

    def curvature(self) -> Curvature:
        return InUnits(self.state, self.groups)


class SISQOGaussNewton(ConstrainedOptimizer, internals.RefusesLossScaling):
    """`SISQO`'s step with H = AᵀA + λI, for a loss that is the sum of squares of residuals with the Jacobian A.

    λ adapts by itself, and no scheduler is needed. Use float64 for more than about four digits.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: as for `SISQO`, but no `ExpectedConstraint`; by default none.
        lr: the share of the Gauss–Newton step that is taken along the constraints. A group with less than the
            largest is damped more, and one at 0 stays put.
        jacobian, preconditioner, options, process_group: as for `SISQO`.
        distributed: as for `SISQO`. Unless it is `"off"`, each rank's closure returns that rank's own residuals.

    Example:
        >>> optimizer = SISQOGaussNewton(model.parameters(), boundary)
        >>> loss = optimizer.step(lambda: residual(model, points))
    """

    _name = "SISQOGaussNewton"
    _scaling_refusal = (
        "SISQOGaussNewton cannot run under a GradScaler: it differentiates the residuals itself, in the parameters' "
        "own precision, so there is no loss to scale. Call optimizer.step(closure) directly, or in Lightning or Fabric "
        'choose precision="32-true" or "64-true".'
    )

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints = (),
        lr: float | Tensor = 1.0,
        *,
        jacobian: JacobianChoice = "auto",
        preconditioner: PreconditionerChoice = "auto",
        options: Options = Options(),  # noqa: B008
        distributed: Distribution = "replicated",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        choice, self._residuals = Choice(jacobian, preconditioner), Residuals()
        super().__init__(params, constraints, {"lr": lr, "beta": 1.0}, choice, options, distributed, process_group)
        if self._constraints.expected:
            raise TypeError("SISQOGaussNewton does not take an ExpectedConstraint. Use SISQOAdam or SISQO.")

    def _functions(self) -> list[ConstraintFunction]:
        return [*self._constraints.functions, self._residuals.function]

    def _method(self, state: State, groups: Groups) -> Method:
        return RestoringMethod(state, groups, self._choice, self.options)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the mean squared residual before it. If it raises, nothing has changed.

        Args:
            closure: returns the residuals of one batch, as a tensor or a tuple or dict of tensors, and does not call
                `backward()`. It is called several times, with the same random draws from torch's default generator.
        """
        if not callable(closure):
            raise ValueError("SISQOGaussNewton needs a closure that returns the residuals: call step(closure).")
        groups, ranks, options = self._groups(), self._ranks(), self.options
        flat = groups.flat
        spread = connect("sharded", self._process_group, flat.device) if ranks.size > 1 else ranks
        objective = self._closure(None)
        with (
            GuardedCleanup() as interrupts,
            self._within_bounds(interrupts),
            self._atomically(flat, interrupts) as x,
            objective.arithmetic,
        ):
            residuals = self._residuals.linearized(closure, flat, spread, x, options.check_derivatives)
            loss = spread.total(torch.dot(residuals.c, residuals.c)) / residuals.row_count
            method = partial(GaussNewtonMethod, choice=self._choice, options=options, residuals=residuals)
            self._advance(groups, ranks, x, objective, method)
            self._residuals.update_buffers()
        return loss

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_residuals": self._residuals}
