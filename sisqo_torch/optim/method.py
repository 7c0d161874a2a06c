"""One step: an optimizer's choice of parts, put to work on Algorithm 1."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Taken
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Effort, Scaled, scale, subproblem
from sisqo_torch.jacobian.choice import Choice
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.optim.alerts import Alerts
from sisqo_torch.options import Options
from sisqo_torch.report import Outcome, Report
from sisqo_torch.safeguards.active_set import Done, EqualitiesOnly, active_set
from sisqo_torch.safeguards.continuity import Change, Continuity, Fixed
from sisqo_torch.safeguards.correction import Correction, FactoredCorrection, Uncorrected
from sisqo_torch.safeguards.damping import TrustRegion, Undamped
from sisqo_torch.safeguards.gentle_start import AtOnce
from sisqo_torch.safeguards.opposition import Opposition
from sisqo_torch.safeguards.steering import Unsteered
from sisqo_torch.safeguards.tracking import Tracking, unwarranted
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.iteration import iterate
from sisqo_torch.step.merit import Merit
from sisqo_torch.step.parts import Search

_MERIT_UNIT = 8.0  # times the default τ, just under the least τ_trial that multipliers of the expected size give
_ROUNDING_DAMPING = 1e5  # times eps²; with less, long normal steps chase the rounding in c


class _Parts(NamedTuple):
    curvature: Curvature
    route: Route
    damping: Undamped
    gentle_start: AtOnce
    continuity: Fixed
    opposition: Opposition
    limits: EqualitiesOnly
    tracking: Tracking
    steering: Unsteered


class Method(Part):
    """A subclass chooses the parts."""

    effort: ClassVar[Effort]
    watches_fit: ClassVar[bool] = False  # the loss is taken to be a network's fit, which the constraints should keep
    watches_merit: ClassVar[bool] = True  # the step size depends on τ
    warm_starts: ClassVar[bool] = True  # the solves start from the last multipliers
    relative_merit = True  # τ is measured against the gradient's size, so that the loss's scale has no say

    steps = Kept("steps", 0)
    y = Kept[Tensor | None]("multipliers", None, "rows")  # in the scale of the user's constraints
    reported_y = Kept[Tensor | None]("reported_multipliers", None, "rows")  # where the user is to see others
    tau = Kept[float | None]("merit_parameter", None)
    xi = Kept[float | None]("ratio_parameter", None)
    kkt_norm = Kept("kkt_norm", math.inf, "rows", "parameters")
    peak_lr = Kept("peak_learning_rate", 0.0)
    report = Kept[dict[str, Any] | None]("report", None)

    def __init__(self, state: State, groups: Groups, choice: Choice, options: Options) -> None:
        super().__init__(state)
        self.groups, self.choice, self.options = groups, choice, options
        self.jacobian_reuse = options.jacobian_reuse

    @property
    def decay(self) -> float:
        """The learning rate over its peak so far."""
        return self.groups.lr / self.peak_lr if self.groups.lr else 1.0

    def curvature(self) -> Curvature:
        raise NotImplementedError

    def first_radius(self, scaled: Scaled) -> float:
        raise NotImplementedError

    def search(self, point: Point, scaled: Scaled, problem: ScaledSubproblem) -> Search[ScaledSubproblem, Move]:
        raise NotImplementedError

    def route(self, here: Linearization, curvature: Curvature, new_rows: bool) -> Route:
        return self.choice.route(self.state, here, self.options, self.jacobian_reuse, curvature.is_diagonal)

    def gentle_start(self, here: Linearization) -> AtOnce:
        return AtOnce(self.state)

    def steering(self, scaled: Scaled) -> Unsteered:
        return Unsteered(self.state)

    def correction(self, problem: ScaledSubproblem) -> Uncorrected:
        if not self.options.correction:
            return Uncorrected()
        return (FactoredCorrection if problem.solver.factored else Correction)(self.options)

    def least_damping(self, here: Linearization, continuity: Fixed) -> float:
        return min(_ROUNDING_DAMPING * here.eps**2, 1e-3)

    def damping(self, scaled: Scaled, continuity: Fixed, gentle_start: AtOnce, boost: float) -> Undamped:
        usual, least = self.first_radius(scaled), self.least_damping(scaled.linearization, continuity)
        most = continuity.most_radius(boost * usual, scaled.c_norm, self.decay)
        return TrustRegion(self.state, usual, max(least, gentle_start.least_damping), most)

    def step(self, point: Point, violations: dict[str, Any]) -> tuple[Tensor | None, str | None]:
        """Return the step and any warning. `violations` holds the report's fields once the host has been read."""
        continuity = (Continuity if self.options.damping else Fixed)(self.state)
        if self.y is None and self.steps:
            continuity.count(None)
        self.warming_up = self.steps > 0 and self.groups.lr > self.peak_lr
        self.peak_lr, self.steps = max(self.peak_lr, self.groups.lr), self.steps + 1
        undo = self.state.mark()
        try:
            continuity.compare(point.linearization)
            return self._attempt(point, violations, continuity, continuity.keeps_changing)
        except Change as change:
            undo()
            continuity.count(change)
            return self._attempt(point, violations, continuity, True)

    def _attempt(
        self, point: Point, violations: dict[str, Any], continuity: Fixed, new_rows: bool
    ) -> tuple[Tensor | None, str | None]:
        options, groups, here = self.options, self.groups, point.linearization
        curvature, gentle_start, opposition = self.curvature(), self.gentle_start(here), Opposition(self.state)
        limits, tracking = active_set(self.state, here, new_rows, self.effort, options), Tracking(self.state)
        route = self.route(here, curvature, new_rows)
        if new_rows:
            self.y, self.kkt_norm, route.age = None, math.inf, None
        if not self.warm_starts and groups.lr:
            self.y = None
        point = point._replace(force=torch.zeros_like(here.x) if self.y is None else here.transpose(self.y))
        self.y = y = torch.zeros_like(here.c) if self.y is None else self.y
        gradient, variables = curvature.model(tracking.unbiased(point, self.reported_y))
        opposition.measure(point, variables)
        gentle_start.measure(here)
        tau, xi = self.tau or options.merit_parameter, self.xi or options.ratio_parameter
        report: dict[str, Any] = {"step": self.steps, "beta": groups.beta, "gentle_start": gentle_start.active}
        if groups.lr == 0:
            here.ranks.read()
            self.report = report | violations | {"outcome": "paused", "merit_parameter": tau, "ratio_parameter": xi}
            return None, None

        left_alone = unwarranted(here, continuity.left_alone(here, self.decay), groups.beta)
        scaled = scale(route, here, variables, groups.ratios, gradient, y, point.force, left_alone)
        del gradient  # as large as the parameters, and the solves are the peak
        boost = gentle_start.advance(self.decay, opposition.share)
        hessian = curvature.hessian()
        hessian = hessian._replace(t=boost * hessian.t)
        problem = subproblem(scaled, hessian, self.choice.preconditioner, self.effort, options)
        damping = self.damping(scaled, continuity, gentle_start, boost) if options.damping else Undamped(self.state)
        unit = _MERIT_UNIT / (scaled.gradient_norm or 1.0) if self.relative_merit else 1.0
        merit, steering = Merit(tau * unit, xi, self.kkt_norm), self.steering(scaled)
        search = limits.search(steering.search(self.search(point, scaled, problem)))
        bounding = steering.around(limits.damping(scaled, damping))

        done, active = limits.finish(iterate(problem, merit, groups.beta, bounding, search, options))

        self.tau = tau if done.merit.tau == merit.tau else done.merit.tau / unit
        self.xi, self.kkt_norm = done.merit.xi, done.merit.kkt_norm
        parts = _Parts(curvature, route, damping, gentle_start, continuity, opposition, limits, tracking, steering)
        self._learn(parts, point, scaled, done)
        self.report = report | violations | active | _described(done) | self._settings(parts, scaled)
        return done.move.step, self._warning(parts, scaled, done, boost)

    def _learn(self, parts: _Parts, point: Point, scaled: Scaled, done: Done) -> None:
        here, posed, normal, direction, move = point.linearization, done.problem, done.normal, done.direction, done.move
        on_face = scaled._replace(c=posed.data.c, c_norm=posed.data.c_norm)
        self.y = y = scaled.times_row_scale(done.y).to(here.c.dtype)
        reported = parts.tracking.averaged(here, parts.limits.signed(y), self.reported_y, self.decay)
        self.reported_y = None if reported is y else reported
        parts.continuity.learn(on_face, normal, move, not parts.gentle_start.active)
        lasting = not parts.continuity.keeps_changing
        parts.opposition.learn(done.y, None if lasting else here.transpose(y))
        step, force = None if parts.steering.restores else move.step, direction.vectors.dual_force
        taken = Taken(step, y, force, scaled.held.variables, posed.data.hessian.t, move.is_linear(scaled), lasting)
        parts.curvature.learn(point, taken)
        parts.steering.learn(move, self.groups.beta)
        parts.damping.learn(posed, normal, move, direction.measures.uu, direction.status)
        parts.gentle_start.learn(on_face, normal, posed.mu, lasting)
        parts.route.learn(normal.iterations + direction.iterations + move.iterations, scaled.c_norm, posed.mu)

    def _settings(self, parts: _Parts, scaled: Scaled) -> dict[str, Any]:
        return {
            "merit_parameter": self.tau,
            "ratio_parameter": self.xi,
            "jacobian_products": scaled.linearization.products,
            "jacobian": parts.route.reported,
            "jacobian_age": scaled.held.age,
            "preconditioner": "user" if callable(self.choice.preconditioner) else scaled.held.preconditioner,
            "trust_radius": parts.damping.radius,
        }

    def _warning(self, parts: _Parts, scaled: Scaled, done: Done, boost: float) -> str | None:
        report, gentle_start = Report(**self.report or {}), parts.gentle_start
        costs_loss = report.active_rows or report.estimates  # such rows are bound to oppose it
        fit_is_lost = self.watches_fit and not costs_loss and parts.opposition.overpowers(gentle_start.forced)
        normal = done.normal._replace(predicted_norm=done.problem.face.violated_share * done.normal.predicted_norm)
        alerts = Alerts(self.state, scaled, fit_is_lost, min(boost * self.decay, gentle_start.steady_decay))
        return alerts.watch(report, normal, self.options.merit_parameter * self.watches_merit)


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
