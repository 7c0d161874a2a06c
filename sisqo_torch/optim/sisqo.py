"""The paper's optimizer."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.checkpoint.states import SISQOState
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.curvature.adam import Entries
from sisqo_torch.curvature.given import HessianChoice, check_hessian, given_model
from sisqo_torch.curvature.lipschitz import Lipschitz
from sisqo_torch.curvature.model import Model, rated_variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.globalization.backtracking import Backtracking
from sisqo_torch.globalization.steering import only_restores
from sisqo_torch.globalization.trust_region import rounding_damping
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import JacobianChoice, Needs, PreconditionerChoice
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.closure import Closure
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
from sisqo_torch.options import Options, is_number
from sisqo_torch.qp.program import Effort
from sisqo_torch.ranks import Distribution
from sisqo_torch.step.merit import merit_parameter, merit_parameter_after, ratio_parameter
from sisqo_torch.step.step_size import MeritModel

_EFFORT = Effort(max_iterations=500)


class SISQO(ConstrainedOptimizer):
    """Stochastic inexact sequential quadratic optimization (Curtis, Robinson and Zhou, 2024).

    It minimizes the loss whose gradient g is in `.grad`, subject to `constraints`. Each step goes along an inexact
    solution of

        minimize gᵀd + ½dᵀHd  subject to  c + Jd = 0,

    by a step size that lowers the merit function τf + ‖c‖. Without constraints that is SGD's step. For neural
    networks, prefer `SISQOAdam`.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: a `Constraint`, `PointwiseConstraint`, `ExpectedConstraint` or `Bounds`, a function of no arguments
            that must be zero, or a list or dict of them.
        lr: H is `hessian / lr`, per group. A group at 0 stays put. With no `lr`, `hessian` or constant `lipschitz`,
            the optimizer finds its own step sizes, and a group's `lr` starts at 1 and multiplies them.
        beta: β in (0, 1], which scales the step size. `sisqo_torch.schedulers` drives it.
        hessian: `None` for the identity, a flat tensor for a diagonal, a callable v ↦ Hv, or `"lbfgs"`, which
            needs a closure.
        lipschitz: the Lipschitz constant L of the loss's gradient; `"estimate"`, which needs a closure that
            re-evaluates the same minibatch; or `None` for the curvature that H states.
        jacobian_lipschitz: the Lipschitz constant Γ of the constraints' Jacobian, or `None` to measure it.
        jacobian: `"dense"` caches J, `"matrix_free"` keeps none between steps, and `"auto"` picks by cost and memory.
        preconditioner: `"auto"`, `None`, or a callable that approximates w ↦ (J H⁻¹ Jᵀ)⁻¹ w. Where H is not
            diagonal, read I for H.
        options: the remaining constants.
        distributed: under `torch.distributed`, whether every rank has the same constraints (`"replicated"`) or
            its own rows of them (`"sharded"`). `"off"` never communicates.
        process_group: the ranks that train together; by default all.

    Example:
        >>> optimizer = SISQO([x], lambda: x.square().sum() - 1, hessian="lbfgs")
        >>> optimizer.step(closure)
    """

    _name, _state_type = "SISQO", SISQOState

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float | Tensor | None = None,
        *,
        beta: float = 1.0,
        hessian: HessianChoice = None,
        lipschitz: float | Literal["estimate"] | None = None,
        jacobian_lipschitz: float | None = None,
        jacobian: JacobianChoice = "auto",
        preconditioner: PreconditionerChoice = "auto",
        options: Options = Options(),  # noqa: B008
        distributed: Distribution = "replicated",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        if lipschitz not in (None, "estimate") and not _is_bound(lipschitz):
            raise ValueError(f"Invalid lipschitz: {lipschitz!r} (expected a number of at least 0, 'estimate' or None)")
        if jacobian_lipschitz is not None and not _is_bound(jacobian_lipschitz):
            raise ValueError(
                f"Invalid jacobian_lipschitz: {jacobian_lipschitz!r} (expected a number of at least 0 or None)"
            )
        self._hessian, self.lipschitz, self.jacobian_lipschitz = hessian, lipschitz, jacobian_lipschitz
        needs, defaults = Needs(jacobian, preconditioner, options), {"lr": 1.0 if lr is None else lr, "beta": beta}
        super().__init__(params, constraints, defaults, needs, distributed, process_group)
        given = lr is not None or any(group["lr"] != 1 for group in self.param_groups)
        if not given:  # in the group, so that a checkpoint brings back what its lr meant
            self.param_groups[0]["relative_lr"] = True
        check_hessian(hessian, self._groups())

    @property
    def _adapts(self) -> bool:
        is_free = self._hessian is None and not is_number(self.lipschitz) and self.options.local_curvature
        return is_free and self.param_groups[0].get("relative_lr", False)

    def _advance(self, state: SISQOState, start: Iterate) -> Stepped:
        """Algorithm 1 of the paper."""
        linearization, groups, options, changes = start.linearization, start.groups, self.options, state.changes
        if not groups.lr:
            return Stepped(None, reported(state, start, options, outcome="paused"))
        if changes.confirm(linearization, changes.compare(linearization), state.schedule.steps) or changes.keep_coming:
            state.start_cold()

        # The quadratic model. With L-BFGS or no lr, H follows the units of the loss, and no test may presume any.
        is_lbfgs, has_units = isinstance(self._hessian, str), isinstance(self._hessian, str) or self._adapts
        Jt_y = state.warm_start.Jt_y(linearization)
        model = self._model(state, start, Jt_y)
        needs = self._needs._replace(reuse=1 if has_units else options.jacobian_reuse, is_diagonal=model.is_diagonal)
        damping = partial(state.trust_region.first_damping, rounding_damping(linearization.eps))
        t = model.hessian.t if model.hessian.product is None and not is_lbfgs else None
        program = pose(state, start, needs, _EFFORT, model.variables, start.gradient + Jt_y, Jt_y, damping, t)
        scaled, radius = program.scaled, math.inf
        given_L = "estimate" if is_lbfgs and options.local_curvature and self.lipschitz is None else self.lipschitz
        if options.damping:  # where nothing watches the loss, a step of the parameters' own size could ruin it unseen
            usual = max((0.1 if options.local_curvature and given_L is None else 1.0) * scaled.x_norm, 1.0)
            radius = state.trust_region.limited(usual, changes.most_radius(usual, scaled.c_norm, state.schedule.decay))

        # The normal step v from (5), and the tangential step u and the dual step δ from (10), until TT1 or TT2 holds.
        unit = merit_unit(scaled) if options.local_curvature and not is_number(given_L) else 1.0
        tests = termination_tests(
            state, unit, groups.beta, in_units_of(model.hessian.t, options) if has_units else options
        )
        steers = is_lbfgs and options.damping
        solve = partial(state.steering.solve, program) if steers else program.solve
        solution = solve(model.hessian, radius, tests)

        # The merit parameter τ from (17), the ratio parameter ξ from (22), and the step size α from (24) and (26).
        direction, line = solution.direction, Backtracking(solution)
        tau, xi = merit_parameter_after(direction, tests), state.merit.xi or options.ratio_parameter
        xi = ratio_parameter(xi, tau, direction.measures.model_reduction(tau), line.dd, options)
        whole_tau = tau if linearization.limits is None else merit_parameter(tau, line.measures, tests.options)
        merit = MeritModel(whole_tau, xi, groups.beta, line.dd, line.overlap, line.measures, tests.options)
        gradient_after = partial(start.closure.gradient_after, linearization=linearization)
        lipschitz = Lipschitz(given_L, self.jacobian_lipschitz, linearization, start.gradient, gradient_after)
        move = line.search(merit, lipschitz)
        if move.step is not None and start.closure.is_replayable:
            move = move._replace(step=start.closure.shortened_into_domain(move.step, linearization))

        route = state.route.described(scaled.jacobian, needs)
        state.merit.learn(direction, tests, tau, xi)
        learn(state, solution, move, options)
        y = scaled.times_row_scale(solution.y).to(linearization.x.dtype)
        if must_restart := is_lbfgs and line.is_singular:  # some entry has become far smaller than its unit
            state.lbfgs.forget("parameters")
            state.units.forget("parameters")
        elif options.damping:
            state.trust_region.learn(solution, move, direction.measures.uu, direction.status)
            if steers:
                state.steering.learn(scaled, move, groups.beta)
        if is_lbfgs and move.step is not None and not (must_restart or (steers and only_restores(solution))):
            gradients, stiffened = (start.gradient, gradient_after(move.step)), model._replace(hessian=solution.hessian)
            state.lbfgs.learn(linearization, move.step, gradients, y, stiffened, groups.lr)
        elif self._adapts:
            state.step_sizes.learn(move.step, start.gradient + linearization.transpose(y), groups)
        signs = {"decay": state.schedule.decay, "first_tau": options.merit_parameter}
        return concluded(state, start, needs, solution, move, converges=has_units, signs=signs, **route)

    def _model(self, state: SISQOState, start: Iterate, Jt_y: Tensor) -> Model:
        linearization, groups, hessian = start.linearization, start.groups, self._hessian
        if not isinstance(hessian, str) and not self._adapts:
            return given_model(hessian, groups, linearization.ranks, self.options.fast_solves)
        state.units.measure(linearization, start.gradient)
        if self._adapts:
            return state.step_sizes.model(linearization, start.gradient, Jt_y, groups, state.units)
        return state.lbfgs.model(start.gradient, rated_variables(groups, state.units.scale), groups.lr)

    def _restoration_variables(
        self, state: SISQOState, groups: Groups, entries: Entries, linearization: Linearization
    ) -> Variables:
        if isinstance(self._hessian, str) or self._adapts:
            state.units.measure(linearization, None)
            return rated_variables(groups, state.units.scale)
        model = given_model(self._hessian, groups, linearization.ranks, rescales=True)
        return model.variables if model.is_diagonal else rated_variables(groups)

    def _closure(self, closure: Callable[[], Any] | None) -> Closure:
        quasi_newton = isinstance(self._hessian, str)
        replayable = quasi_newton or self.lipschitz == "estimate"
        if replayable and closure is None:
            setting = "hessian='lbfgs'" if quasi_newton else "lipschitz='estimate'"
            raise ValueError(f"{setting} needs a closure that re-evaluates the same minibatch: call step(closure).")
        replayable |= self._adapts and closure is not None  # to see that each step ends inside the loss's domain
        return Closure(closure, self._device(), self._parameters(), replayable)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_hessian", "lipschitz", "jacobian_lipschitz")
        return super().__getstate__() | {name: getattr(self, name) for name in own}


def _is_bound(value: Any) -> bool:
    return is_number(value) and value >= 0
