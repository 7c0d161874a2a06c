"""One step: a method's parts, put to work on Algorithm 1."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Point, Taken, Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.assembly import Scaled, scale, subproblem
from sisqo_torch.optim.alerts import Alerts
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.kinks import Kinks
from sisqo_torch.optim.method import Method, Stepped
from sisqo_torch.options import Options
from sisqo_torch.ranks import largest
from sisqo_torch.report import Outcome, Report
from sisqo_torch.safeguards.active_set import Done, active_set
from sisqo_torch.safeguards.continuity import Change, Continuity, Fixed
from sisqo_torch.safeguards.damping import Undamped
from sisqo_torch.safeguards.tracking import Tracking, unwarranted
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.step.iteration import iterate
from sisqo_torch.step.merit import Merit

_MERIT_UNIT = 8.0  # times the default τ, just under the least τ_trial that multipliers of the expected size give


class _Ended(NamedTuple):
    """What outlasts the solves."""

    scaled: Scaled  # without its gradient
    taken: Taken
    move: Move
    predicted_norm: float  # the violation that the normal step expected to leave
    boost: float  # the gentle start's factor on the learning rate


def take_step(
    method: Method, here: Linearization, gradient: Tensor, closure: Closure, violations: dict[str, Any]
) -> Stepped:
    """`violations` holds the report's fields once the host has been read."""
    continuity = (Continuity if method.options.damping else Fixed)(method.state)
    if method.y is None and method.steps:
        continuity.count(None)
    method.count_step()
    if (free := method.free_step(here, gradient)) is not None:
        method.report = (method.report or {}) | violations
        return free
    rereads = here.flat.is_large and _is_still_in_grad(gradient, here)
    spare = None if rereads else gradient.clone()  # the first attempt may overwrite it
    after = partial(closure.gradient_after, linearization=here)
    point = Point(here, method.groups, gradient, here.x[:0], after, rereads)
    undo = method.state.mark()
    try:
        continuity.compare(here)
        return _Attempt(method, here, continuity, continuity.keeps_changing).run(point, violations)
    except Change as change:
        found = change.with_traceback(None)  # the first attempt's vectors must go
    undo()
    continuity.count(found)
    gradient.data = method.gradient(here.ranks) if spare is None else spare
    return _Attempt(method, here, continuity, True).run(point, violations)


class _Attempt:
    """Each stage is a call of its own, so that its vectors, as large as the parameters, are gone in the next."""

    def __init__(self, method: Method, here: Linearization, continuity: Fixed, new_rows: bool) -> None:
        self.method, self.continuity, self.curvature = method, continuity, method.curvature()
        self.limits = active_set(method.state, here, new_rows, method.effort, method.options)
        self.route, self.gentle_start = method.route(here, self.curvature), method.gentle_start(here)
        self.opposition, self.tracking, self.force = method.opposition(), Tracking(method.state), method.force(here)
        if new_rows:
            method.y, method.kkt_norm, self.route.age = None, math.inf, None
        if not method.warm_starts and method.groups.lr:
            method.y = None

    def run(self, point: Point, violations: dict[str, Any]) -> Stepped:
        method = self.method
        method.report = {"step": method.steps, "beta": method.groups.beta}
        ended = self._solved(self._scaled(point), point)
        method.report = (
            {"gentle_start": self.gentle_start.active} | method.report | violations | self._merit_parameters()
        )
        if ended is None:
            self.curvature.pause()
            method.report = method.report | {"outcome": "paused"}
            return Stepped(None, None)
        warning = self._warning(ended)
        self.curvature.learn(point, ended.taken)
        self.continuity.witness_step(ended.scaled, ended.move)
        method.report |= {"jacobian_products": point.linearization.products} | method.finish(method.report)
        return Stepped(ended.move.step, warning)

    def _scaled(self, point: Point) -> Scaled | None:
        """Model the loss, and scale it and the constraints. Return `None` if every learning rate is 0."""
        here, groups = point.linearization, self.method.groups
        gradient, variables, y, force = self._modelled(point)
        self.gentle_start.measure(here)
        if groups.lr == 0:
            here.ranks.read()
            return None
        left_alone = unwarranted(here, self.continuity.left_alone(here, self.method.decay), groups.beta)
        return scale(self.route, here, variables, groups.ratios, gradient, y, force, left_alone)

    def _modelled(self, point: Point) -> tuple[Tensor, Variables, Tensor, Tensor | None]:
        """Return g + Jᵀy as the curvature has it, its variables, y, and the exact Jᵀy if that can test a kept J."""
        method, here = self.method, point.linearization
        force = torch.zeros_like(here.x) if method.y is None else self.force.of(here, method.y, self.route)
        method.y = y = torch.zeros_like(here.c) if method.y is None else method.y
        again = partial(here.transpose, y) if self.force.is_exact and not here.estimates else None
        point = point._replace(force=force, force_again=again)
        self.opposition.measure(point)
        gradient, variables = self.curvature.model(self.tracking.unbiased(point, method.reported_y))
        self.opposition.weigh(point, variables)
        return gradient, variables, y, force if self.force.is_exact and self.route.reported == "dense" else None

    def _solved(self, scaled: Scaled | None, point: Point) -> _Ended | None:
        if scaled is None:
            return None
        method, options, limits, gentle_start = self.method, self.method.options, self.limits, self.gentle_start
        gentle_start.begin(scaled)
        method.report = (method.report or {}) | {"gentle_start": gentle_start.active}
        costs_loss = scaled.linearization.limits is not None and not self.continuity.changed_lately  # and is meant to
        boost = gentle_start.advance(method.decay, self.opposition.share, costs_loss or self.opposition.normal_cost < 0)
        hessian = self.curvature.hessian()
        hessian = hessian._replace(t=boost * hessian.t)
        options = _for_step_size(options, hessian.t) if self.curvature.is_free_of_units else options
        problem = subproblem(scaled, hessian, method.choice.preconditioner, method.effort, options)
        damping, holding = Undamped(method.state), math.inf
        if options.damping:
            damping = method.damping(scaled, self.continuity, gentle_start, boost)
            holding = max(method.holding_damping(scaled.linearization, problem), gentle_start.least_damping)
        unit = _MERIT_UNIT / (scaled.gradient_norm or 1.0) if method.relative_merit else 1.0
        tau, xi = self._merit_parameters().values()
        merit, steering = Merit(tau * unit, xi, method.kkt_norm), method.steering(scaled)
        search = limits.search(steering.search(method.search(point, scaled, problem)))
        bounding = steering.around(limits.damping(scaled, damping, holding))

        done, active = limits.finish(iterate(problem, merit, method.groups.beta, bounding, search, options))

        method.tau = tau if done.merit.tau == merit.tau else done.merit.tau / unit
        method.xi, method.kkt_norm = done.merit.xi, done.merit.kkt_norm
        steering.learn(done.move, method.groups.beta)
        damping.learn(done.problem, done.normal, done.move, done.direction.measures.uu, done.direction.status)
        taken = self._learn(scaled, done)
        taken = taken._replace(step=None) if steering.restores else taken
        settings = self._settings(scaled) | {"trust_radius": damping.radius}
        method.report = (method.report or {}) | active | _described(done) | settings
        left = done.problem.face.violated_share * done.normal.predicted_norm
        return _Ended(scaled._replace(b=scaled.b.new_empty(0)), taken, done.move, left, boost)

    def _learn(self, scaled: Scaled, done: Done) -> Taken:
        """Return what is left for the curvature."""
        method = self.method
        here, posed, normal, move = scaled.linearization, done.problem, done.normal, done.move
        on_face = scaled._replace(c=posed.data.c, c_norm=posed.data.c_norm)
        method.y = y = scaled.times_row_scale(done.y).to(here.c.dtype)
        reported = self.tracking.averaged(here, self.limits.signed(y), method.reported_y, method.decay)
        method.reported_y = None if reported is y else reported
        self.continuity.learn(on_face, normal, not self.gentle_start.active)
        lasting = not self.continuity.keeps_changing
        self.opposition.learn(done.y, done.direction.measures.gv, None if lasting else lambda: here.transpose(y))
        self.gentle_start.learn(on_face, normal, posed.mu, lasting)
        self.route.learn(normal.iterations + done.direction.iterations + move.iterations, scaled.c_norm, posed.mu)
        if not (linear := move.is_linear(scaled)):
            self.route.expire()
        force, variables = done.direction.vectors.dual_force, scaled.held.variables
        self.force.learn(scaled, force)
        method.plan_ahead(scaled, done, self.tracking, self.route)
        # Where damping leaves most of a large violation, the loss drags c along, and would do so further if let.
        lags = scaled.is_far and 2 * normal.predicted_norm > on_face.c_norm
        could_be_longer = linear and not (lags and lasting and not self.gentle_start.active)
        lean = force is None and posed.solver.saves_memory and posed.solver.reduces
        anew = partial(posed.data.transpose, done.direction.vectors.delta) if lean else None
        return Taken(move.step, y, force, variables, posed.data.hessian.t, could_be_longer, lasting, anew)

    def _merit_parameters(self) -> dict[str, float]:
        method = self.method
        tau, xi = method.tau or method.options.merit_parameter, method.xi or method.options.ratio_parameter
        return {"merit_parameter": tau, "ratio_parameter": xi}

    def _settings(self, scaled: Scaled) -> dict[str, Any]:
        preconditioner = "user" if callable(self.method.choice.preconditioner) else scaled.held.preconditioner
        return {"jacobian": self.route.reported, "jacobian_age": scaled.held.age, "preconditioner": preconditioner}

    def _warning(self, ended: _Ended) -> tuple[str, str] | None:
        method, report, gentle_start = self.method, Report(**self.method.report or {}), self.gentle_start
        here = ended.scaled.linearization
        Kinks(method.state).watch(here, ended.taken.y, ended.move.step, report, self.curvature.is_free_of_units)
        costs_loss = report.active_rows or report.estimates  # such rows are bound to oppose it
        fit_is_lost = not costs_loss and (self.opposition.overpowers(gentle_start.forced) or gentle_start.ends_strained)
        decay = min(ended.boost * method.decay, gentle_start.steady_decay)
        alerts = Alerts(method.state, ended.scaled, ended.move.step, fit_is_lost, decay)
        return alerts.watch(report, ended.predicted_norm, method.options.merit_parameter * method.watches_merit)


def _for_step_size(options: Options, t: float) -> Options:
    """These bounds have the units of the loss, so state them for the loss that would make H the identity."""
    return replace(options, **{name: getattr(options, name) / t for name in ("epsilon_u", "kappa_v", "kappa_rho")})


def _is_still_in_grad(gradient: Tensor, here: Linearization) -> bool:
    """A constraint may have called `zero_grad` or `backward`."""
    return not here.ranks.read(maxima=[largest(here.flat.gradient().sub_(gradient))])[0]


def _described(done: Done) -> dict[str, Any]:
    direction, move = done.direction, done.move
    outcome: Outcome = direction.outcome
    if math.isinf(move.excess):
        outcome = "blocked"
    elif move.step is None and outcome == "accepted":
        outcome = "stationary"
    elif move.step is not None and outcome == "stationary":  # MINRES reached rounding with no test met
        outcome = "breakdown"
    return {
        "outcome": outcome,
        "test": None if move.step is None else direction.test,
        "step_size": move.size.alpha,
        "min_step_size": move.size.least,
        "max_step_size": move.size.most,
        "lipschitz": move.lipschitz,
        "jacobian_lipschitz": move.jacobian_lipschitz,
        "cg_iterations": done.normal.iterations + move.iterations,
        "minres_iterations": direction.iterations,
        "damping": done.problem.mu,
        "hessian_shift": direction.hessian_shift,
        "corrected": move.corrected,
    }
