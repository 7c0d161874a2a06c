"""What the three optimizers' steps have in common: posing the quadratic program, and learning from its solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.checkpoint.states import State
from sisqo_torch.curvature.adam import Entries
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import Violations
from sisqo_torch.diagnostics.alerts import Signs
from sisqo_torch.diagnostics.report import Outcome, Report
from sisqo_torch.globalization.tracking import Estimates
from sisqo_torch.globalization.trial import Move
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import Needs
from sisqo_torch.optim.closure import Closure
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Effort, QuadraticProgram, Solution
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.step.termination import Tests

_MERIT_UNIT = 8.0  # times the default τ, just under the least τ_trial that multipliers of the expected size give
_FAR = 0.1  # of the longest move that an estimate may be asked for


class Iterate(NamedTuple):
    """Where a step starts."""

    groups: Groups
    linearization: Linearization
    gradient: Tensor
    entries: Entries
    closure: Closure
    violations: Violations
    estimates: Estimates


class Stepped(NamedTuple):
    """What a step came to."""

    step: Tensor | None
    report: Report
    warning: tuple[str, str] | None = None  # its kind and its text


def pose(
    state: State,
    start: Iterate,
    needs: Needs,
    effort: Effort,
    variables: Variables,
    gradient: Tensor,
    Jt_y: Tensor | None,
    damping: Callable[[torch.dtype], float],
    t: float | Tensor | None,
    anchor: float = math.inf,
) -> QuadraticProgram:
    """Scale the problem, with a J from an earlier step if that proves to serve. This makes the step's first read.

    `gradient` stands for g + Jᵀy, in `variables` if H is factored.
    `t` is given if H is I/t. `damping` gives μ for solves of a dtype.
    """
    linearization, groups, route, warm = start.linearization, start.groups, state.route, state.warm_start
    y = torch.zeros_like(linearization.c) if warm.y is None else warm.y
    target = start.estimates.target(state.changes.target(linearization, state.schedule.decay), groups.beta)
    while True:
        jacobian, survey = route.jacobian(linearization, variables, groups.ratios, warm.sides, needs)
        exact, noise = Jt_y if route.name == "dense" and route.age else None, state.changes.noise
        rows = survey.working.capacity
        scaled = Scaled(
            linearization,
            jacobian,
            route.row_scale,
            rows,
            gradient,
            y,
            Jt_y=exact,
            target=target,
            is_scaled=needs.is_factored,
            measured_noise=noise,
        )
        mu = damping(jacobian.dtype) if needs.options.damping else 0.0
        program = QuadraticProgram(
            scaled, needs, effort._replace(first_checks=warm.first_checks), mu, warm.sides, anchor
        )
        if t is not None:
            program.begin(t)
        if route.confirm(linearization, survey, scaled.drift):
            return program


def merit_unit(scaled: Scaled) -> float:
    """A factor on τ that measures it against the gradient's size, so that the loss's scale has no say."""
    return _MERIT_UNIT / (scaled.gradient_norm or 1.0)


def in_units_of(t: float, options: Options) -> Options:
    """These bounds have the units of the loss, so state them for the loss that would make H the identity."""
    return replace(options, **{name: getattr(options, name) / t for name in ("epsilon_u", "kappa_v", "kappa_rho")})


def termination_tests(state: State, unit: float, beta: float, options: Options) -> Tests:
    return Tests(unit * (state.merit.tau or options.merit_parameter), beta, state.merit.kkt_norm, options)


def learn(state: State, solution: Solution, move: Move, options: Options, is_strict: bool = True) -> None:
    """Let the parts that every optimizer has take in a finished step. `is_strict` says that it was not eased."""
    scaled, schedule, warm = solution.scaled, state.schedule, state.warm_start
    warm.learn(solution)
    if (y := warm.y if warm.reported is None else warm.reported) is not None:
        state.tracking.learn(scaled.linearization, y, schedule.steps, schedule.decay)
    iterations = solution.cg_iterations + solution.direction.iterations + move.iterations
    state.route.learn(iterations, solution.problem.mu, move.is_linear(scaled), options)
    if options.damping:
        state.changes.learn(solution, move, is_strict)


def reported(state: State, start: Iterate, options: Options, **fields: Any) -> Report:
    """The report of a step, of which `fields` tell the rest."""
    fields |= start.estimates.described()
    return Report(
        step=state.schedule.steps,
        beta=start.groups.beta,
        violation=start.violations.largest,
        violations=start.violations.by_name,
        merit_parameter=state.merit.tau or options.merit_parameter,
        ratio_parameter=state.merit.xi or options.ratio_parameter,
        jacobian_products=start.linearization.products,
        **fields,
    )


def concluded(
    state: State,
    start: Iterate,
    needs: Needs,
    solution: Solution,
    move: Move,
    *,
    converges: bool = False,
    signs: dict[str, Any] | None = None,
    **fields: Any,
) -> Stepped:
    """Report on a step that solved the program, and look for trouble. `converges` is as for `Kinks.watch`."""
    direction, scaled, active_set = solution.direction, solution.scaled, solution.active_set
    *_, rows, bounds = (0, 0) if active_set is None else active_set.sizes(solution.face).values
    solved = {
        "outcome": _outcome(solution, move),
        "test": None if move.step is None else direction.test,
        "active_rows": round(rows),
        "active_bounds": round(bounds),
        "step_size": move.size.alpha,
        "min_step_size": move.size.least,
        "max_step_size": move.size.most,
        "lipschitz": move.lipschitz,
        "jacobian_lipschitz": move.jacobian_lipschitz,
        "cg_iterations": solution.cg_iterations + move.iterations,
        "minres_iterations": direction.iterations,
        "damping": solution.problem.mu,
        "trust_radius": state.trust_region.radius,
        "hessian_shift": direction.hessian_shift,
        "corrected": move.corrected,
    }
    report = reported(state, start, needs.options, **solved | fields)
    state.kinks.watch(scaled.linearization, solution.y, move.step, report, converges)
    left, is_far = solution.violated_share * solution.normal.predicted_norm, start.estimates.violation(_FAR) > 0
    return Stepped(
        move.step, report, state.alerts.watch(report, Signs(scaled, left, state.changes, is_far, **signs or {}))
    )


def _outcome(solution: Solution, move: Move) -> Outcome:
    ending = solution.direction.outcome
    if math.isinf(move.excess):
        return "blocked"
    if move.step is None:
        return "stationary" if ending == "accepted" else ending
    return "breakdown" if ending == "stationary" else ending  # MINRES reached rounding with no test met
