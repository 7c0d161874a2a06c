"""The optimizer for sums of squares."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch import internals
from sisqo_torch.checkpoint.states import GaussNewtonState
from sisqo_torch.constraints.collocation import Collocation
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.curvature.adam import Entries
from sisqo_torch.curvature.gauss_newton import GaussNewton
from sisqo_torch.curvature.model import rated_variables
from sisqo_torch.curvature.residual_matrix import most_exact_rows
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.function import ConstraintFunction
from sisqo_torch.derivatives.isolation import RandomState
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.residuals import Residuals
from sisqo_torch.derivatives.violations import Violations, explaining
from sisqo_torch.diagnostics import spacing, uncertainty
from sisqo_torch.globalization.levenberg import Levenberg
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import JacobianChoice, Needs, PreconditionerChoice
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.interrupts import GuardedCleanup
from sisqo_torch.optim.iterate import (
    Iterate,
    Stepped,
    concluded,
    in_units_of,
    learn,
    merit_unit,
    pose,
    reported,
    termination_tests,
)
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Effort, Solution
from sisqo_torch.ranks import Distribution, Ranks, connect
from sisqo_torch.step.merit import merit_parameter_after

_EFFORT = Effort(max_iterations=50)


class SISQOGaussNewton(ConstrainedOptimizer, internals.RefusesLossScaling):
    """`SISQO`'s step with H = AᵀA + λI, for a loss that is the sum of squares of residuals with the Jacobian A.

    Each step is that of Levenberg and Marquardt (Moré, 1978) under the linearized constraints:

        minimize ½‖r + Ad‖² + ½λ‖d‖²  subject to  c + Jd = 0.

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

    _name, _state_type = "SISQOGaussNewton", GaussNewtonState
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
        needs, self._residuals = Needs(jacobian, preconditioner, options), Residuals()
        super().__init__(params, constraints, {"lr": lr, "beta": 1.0}, needs, distributed, process_group)
        if self._constraints.expected:
            raise TypeError("SISQOGaussNewton does not take an ExpectedConstraint. Use SISQOAdam or SISQO.")

    def _functions(self) -> list[ConstraintFunction]:
        return [*self._constraints.functions, self._residuals.function]

    def _restoration_variables(
        self, state: GaussNewtonState, groups: Groups, entries: Entries, linearization: Linearization
    ) -> Variables:
        state.units.measure(linearization, None)
        return rated_variables(groups, state.units.scale)

    @torch.compiler.disable
    def step(self, closure: Callable[[], Any] | Collocation | None = None) -> Any:
        """Take one step, and return the mean squared residual before it. If it raises, nothing has changed.

        Args:
            closure: returns the residuals of one batch, as a tensor or a tuple or dict of tensors, and does not call
                `backward()`. It is called several times, with the same random draws from torch's default generator.
                A `Collocation` may stand in for it.
        """
        if not (callable(closure) or isinstance(closure, Collocation)):
            raise ValueError("SISQOGaussNewton needs a closure that returns the residuals: call step(closure).")
        ranks, objective = self._ranks(), self._closure(None)
        spread = self._spread(ranks)
        with GuardedCleanup() as interrupts, self._within_bounds(interrupts), ExitStack() as undo, objective.arithmetic:

            def guard(groups: Groups) -> Tensor:
                return undo.enter_context(self._atomically(groups.flat, interrupts))

            state, start = self._linearized_start(ranks, objective, guard, reads_gradients=False)
            flat, x = start.groups.flat, start.linearization.x
            if collocation := closure if isinstance(closure, Collocation) else None:
                closure = state.pool.batch(collocation, self._residuals.function, start.linearization, spread)
            assert callable(closure)
            residuals = self._residuals.linearized(closure, flat, spread, x, self.options.check_derivatives)
            loss = spread.total(torch.dot(residuals.c, residuals.c)) / residuals.row_count
            with explaining(start.linearization):
                stepped = self._fit(state, start, residuals, collocation is not None)
            self._commit(state, start, stepped, interrupts)
            self._residuals.update_buffers()
        return loss

    def _fit(self, state: GaussNewtonState, start: Iterate, residuals: Linearization, chooses: bool) -> Stepped:
        """The step itself. `chooses` says that the residuals are those of a `Collocation`."""
        linearization, groups, options = start.linearization, start.groups, self.options
        changes, averaging, weight = state.changes, state.averaging, state.weight
        if not groups.lr:
            residuals.ranks.read()
            return Stepped(None, reported(state, start, options, outcome="paused"))

        # Factor AᵀA + λI. The same read tells whether the constraints or the batch have changed.
        compared, batch = changes.compare(linearization), averaging.compare(residuals)
        with explaining(residuals):
            state.units.measure(linearization, residuals)
            variables, last_step = rated_variables(groups, state.units.scale), averaging.last_step(linearization.x)
            rows = linearization if self._needs.jacobian != "matrix_free" and self._needs.preconditions else None
            model = GaussNewton(residuals, rows, variables, state.shift, last_step, options.memory_budget)
        if changes.confirm(linearization, compared, state.schedule.steps) or changes.keep_coming:
            state.start_cold()
        averaging.judge(residuals, batch)
        b, hessian = model.gradient(averaging.is_worth_continuing), model.hessian(groups.lr / averaging.span)

        # The step under the constraints, at their present weight. It starts from y = 0, since 1/λ would magnify the
        # rounding in Jᵀy.
        state.warm_start.drop_multipliers()
        needs, strength = (
            self._needs._replace(is_diagonal=False, is_factored=True, rows=model.constraint_rows()),
            weight.weight(options.gentle_start_steps > 0),
        )
        strength = strength if linearization.limits is None else min(strength, weight.MOST_WITH_LIMITS)
        asked, is_damped = state.shift.relative / strength, options.damping and linearization.row_count > 0

        def damping(dtype: torch.dtype) -> float:
            return max(asked * is_damped, weight.least_damping(linearization.eps, dtype))

        t = hessian.t if hessian.product is None else None
        program = pose(state, start, needs, _EFFORT, model.variables, b, None, damping, t)
        eigenvalues = weight.measure(program.scaled) if is_damped else None
        tests = termination_tests(state, merit_unit(program.scaled), groups.beta, in_units_of(hessian.t, options))
        solution = program.solve(hessian, math.inf, tests)
        move, verdict = Levenberg(solution, model, options).search(groups.beta, state.shift, averaging.most_fall)

        is_gentle, route = is_damped and strength < weight.STRICT, state.route.described(program.scaled.jacobian, needs)
        state.merit.learn(solution.direction, tests, merit_parameter_after(solution.direction, tests))
        learn(state, solution, move, options, is_strict=not is_gentle)
        if eigenvalues is not None:
            weight.learn(solution, verdict, eigenvalues, state.shift, asked, averaging.span > 1)
        averaging.learn(model, verdict.reached, is_equation=chooses)
        fields = route | {"gentle_start": is_gentle, "hessian_shift": model.shift}
        signs = {"decay": state.schedule.decay}
        stepped = concluded(state, start, needs, solution, move, converges=True, signs=signs, **fields)
        return (
            self._review_points(state, solution, stepped, strength if is_damped else math.inf) if chooses else stepped
        )

    def _review_points(self, state: GaussNewtonState, solution: Solution, stepped: Stepped, weight: float) -> Stepped:
        """Take more points if noise holds a `Collocation` back, and warn if a constraint's own points do."""
        pool, size = state.pool, len(solution.scaled.linearization.x)
        # While the constraints are drawn in they raise the residuals, which `Averaging` would take for noise.
        if weight > pool.SETTLED and pool.learn(
            state.averaging.span, most_exact_rows(size, self.options.memory_budget)
        ):
            state.averaging.restart()
        is_due = not (
            state.schedule.steps % spacing.INTERVAL or stepped.report.gentle_start or state.changes.keep_coming
        )
        if not is_due or stepped.warning or spacing.KIND in state.alerts.given:
            return stepped
        text = spacing.sparse_points(solution.scaled, solution.problem.mu, state.shift.relative)
        return stepped if text is None else stepped._replace(warning=state.alerts.give(spacing.KIND, text))

    @torch.compiler.disable
    def covariance(self, closure: Callable[[], Any], *params: Tensor, noise: float | None = None) -> Tensor:
        """Return the covariance matrix of the entries of `params` at the present fit. Nothing is changed.

        It is σ²Z(ZᵀAᵀAZ)⁻¹Zᵀ, where Z spans the moves that keep the active constraints, and all other parameters are
        marginalized (Bard, 1974). An entry that the data do not determine has the variance `inf`. One at a bound has
        NaN, and a warning names it. A fit that has not converged draws a warning too.

        Args:
            closure: returns the residuals of all the measurements, scaled so that their noise is alike.
            params: parameters of this optimizer. Their entries are taken in order, as by `flatten`.
            noise: σ, the standard deviation of a residual. By default it is estimated from the residuals, with the
                degrees of freedom that the fit has left them.

        Example:
            >>> deviation = optimizer.covariance(lambda: model(x) - y, viscosity).diagonal().sqrt()
        """
        if not callable(closure):
            raise TypeError(f"Invalid closure: a {type(closure).__name__} (expected a function that returns residuals)")
        if noise is not None and not 0 < noise < math.inf:
            raise ValueError(f"Invalid noise: {noise!r} (expected a finite standard deviation above 0)")
        groups, ranks, state = self._groups(), self._ranks(), self._saved_state()
        flat, x, named = groups.flat, groups.flat.values(), groups.named(params)
        with RandomState(flat.device), ExactArithmetic(flat.device, flat.tensors):
            residuals = Residuals().linearized(closure, flat, self._spread(ranks), x, self.options.check_derivatives)
            draws: list[Linearization] = []
            for _ in range(uncertainty.DRAWS):
                Violations(draw := self._linearize(state, groups, ranks, x, (), check=False))
                if draws and not draws[0].differs_from(draw.values):
                    break
                draws.append(draw)
                state.schedule.steps += 1
            residuals.ranks.read()
            ranks.read()
            return uncertainty.covariance(residuals, draws, named, noise, self.options.memory_budget)

    def _spread(self, ranks: Ranks) -> Ranks:
        """The same ranks, as those that each have their own residuals."""
        return connect("sharded", self._process_group, self._device()) if ranks.size > 1 else ranks

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_residuals": self._residuals}
