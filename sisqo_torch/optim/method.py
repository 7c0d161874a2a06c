"""One step: an optimizer's choice of parts, put to work on Algorithm 1."""

import math
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Taken, Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Effort, Scaled, scale, subproblem
from sisqo_torch.jacobian.choice import Choice
from sisqo_torch.jacobian.force import ExactForce
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.optim.alerts import Alerts
from sisqo_torch.optim.closure import Closure
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks, largest
from sisqo_torch.report import Outcome, Report
from sisqo_torch.safeguards.active_set import Done, EqualitiesOnly, active_set
from sisqo_torch.safeguards.conditioning import Conditioning
from sisqo_torch.safeguards.continuity import Change, Continuity, Fixed
from sisqo_torch.safeguards.correction import Correction, FactoredCorrection, Uncorrected
from sisqo_torch.safeguards.damping import TrustRegion, Undamped
from sisqo_torch.safeguards.gentle_start import AtOnce
from sisqo_torch.safeguards.opposition import Unopposed
from sisqo_torch.safeguards.steering import Unsteered
from sisqo_torch.safeguards.tracking import Tracking, unwarranted
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.iteration import iterate
from sisqo_torch.step.merit import Merit
from sisqo_torch.step.parts import Search

_MERIT_UNIT = 8.0  # times the default τ, just under the least τ_trial that multipliers of the expected size give
_ROUNDING_DAMPING = 1e5  # times eps²; with less, long normal steps chase the rounding in c


class Stepped(NamedTuple):
    step: Tensor | None
    warning: str | None


class _Parts(NamedTuple):
    curvature: Curvature
    route: Route
    gentle_start: AtOnce
    continuity: Fixed
    opposition: Unopposed
    limits: EqualitiesOnly
    tracking: Tracking
    force: ExactForce


class _Ended(NamedTuple):
    """What outlasts the solves."""

    scaled: Scaled  # without its gradient
    taken: Taken
    move: Move
    predicted_norm: float  # the violation that the normal step expected to leave
    boost: float  # the gentle start's factor on the learning rate


class Method(Part):
    """A subclass chooses the parts."""

    effort: ClassVar[Effort]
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

    def route(self, here: Linearization, curvature: Curvature) -> Route:
        return self.choice.route(
            self.state,
            here,
            self.options,
            self.jacobian_reuse,
            curvature.is_diagonal,
            overlap=Conditioning(self.state).overlap,
            rough_scale=curvature.rough_scale,
        )

    def gentle_start(self, here: Linearization) -> AtOnce:
        return AtOnce(self.state)

    def force(self, here: Linearization) -> ExactForce:
        return ExactForce(self.state)

    def opposition(self) -> Unopposed:
        return Unopposed(self.state)

    def steering(self, scaled: Scaled) -> Unsteered:
        return Unsteered(self.state)

    def correction(self, problem: ScaledSubproblem) -> Uncorrected:
        if not self.options.correction:
            return Uncorrected()
        return (FactoredCorrection if problem.solver.factored else Correction)(self.options)

    def least_damping(self, here: Linearization, continuity: Fixed) -> float:
        return min(_ROUNDING_DAMPING * here.eps**2, 1e-3)

    def holding_damping(self, here: Linearization, problem: ScaledSubproblem) -> float:
        """That of `Anchor`."""
        return math.inf

    def damping(self, scaled: Scaled, continuity: Fixed, gentle_start: AtOnce, boost: float) -> Undamped:
        usual, least = self.first_radius(scaled), self.least_damping(scaled.linearization, continuity)
        most = continuity.most_radius(boost * usual, scaled.c_norm, self.decay, gentle_start.forced)
        return TrustRegion(self.state, usual, max(least, gentle_start.least_damping), most)

    def coast(self, x: Tensor, gradient: Tensor, ranks: Ranks) -> Tensor | None:
        """Return a step that needs no linearization, if the last one has left such a step to take."""
        return None

    def plan_ahead(self, scaled: Scaled, done: Done, tracking: Tracking, route: Route) -> None:
        """Keep what `coast` needs."""

    def gradient(self, ranks: Ranks) -> Tensor:
        """Return g, as a new tensor."""
        return self.groups.finite_gradient(ranks)

    def step(self, here: Linearization, gradient: Tensor, closure: Closure, violations: dict[str, Any]) -> Stepped:
        """`violations` holds the report's fields once the host has been read."""
        continuity = (Continuity if self.options.damping else Fixed)(self.state)
        if self.y is None and self.steps:
            continuity.count(None)
        self.count_step()
        rereads = here.flat.is_large and _is_still_in_grad(gradient, here)
        spare = None if rereads else gradient.clone()  # the first attempt may overwrite it
        after = partial(closure.gradient_after, linearization=here)
        point = Point(here, self.groups, gradient, here.x[:0], after, rereads)
        undo = self.state.mark()
        try:
            continuity.compare(here)
            return self._attempt(point, violations, continuity, continuity.keeps_changing)
        except Change as change:
            found = change.with_traceback(None)  # the first attempt's vectors must go
        undo()
        continuity.count(found)
        gradient.data = self.gradient(here.ranks) if spare is None else spare
        return self._attempt(point, violations, continuity, True)

    def count_step(self) -> None:
        self.warming_up = self.steps > 0 and self.groups.lr > self.peak_lr
        self.peak_lr, self.steps = max(self.peak_lr, self.groups.lr), self.steps + 1

    def _attempt(self, point: Point, violations: dict[str, Any], continuity: Fixed, new_rows: bool) -> Stepped:
        """Each stage is a call of its own, so that its vectors, as large as the parameters, are gone in the next."""
        here, curvature = point.linearization, self.curvature()
        limits = active_set(self.state, here, new_rows, self.effort, self.options)
        route, gentle_start = self.route(here, curvature), self.gentle_start(here)
        parts = _Parts(
            curvature,
            route,
            gentle_start,
            continuity,
            self.opposition(),
            limits,
            Tracking(self.state),
            self.force(here),
        )
        if new_rows:
            self.y, self.kkt_norm, route.age = None, math.inf, None
        if not self.warm_starts and self.groups.lr:
            self.y = None
        self.report = {"step": self.steps, "beta": self.groups.beta, "gentle_start": parts.gentle_start.active}
        ended = self._solved(parts, self._scaled(parts, point), point)
        self.report = self.report | violations | self._merit_parameters()
        if ended is None:
            curvature.pause()
            self.report = self.report | {"outcome": "paused"}
            return Stepped(None, None)
        warning = self._warning(parts, ended)
        curvature.learn(point, ended.taken)
        self.report = self.report | {"jacobian_products": here.products}
        parts.continuity.witness_step(ended.scaled, ended.move)
        return Stepped(ended.move.step, warning)

    def _scaled(self, parts: _Parts, point: Point) -> Scaled | None:
        """Model the loss, and scale it and the constraints. Return `None` if every learning rate is 0."""
        here, groups = point.linearization, self.groups
        gradient, variables, y, force = self._modelled(parts, point)
        parts.gentle_start.measure(here)
        if groups.lr == 0:
            here.ranks.read()
            return None
        left_alone = unwarranted(here, parts.continuity.left_alone(here, self.decay), groups.beta)
        return scale(parts.route, here, variables, groups.ratios, gradient, y, force, left_alone)

    def _modelled(self, parts: _Parts, point: Point) -> tuple[Tensor, Variables, Tensor, Tensor | None]:
        """Return g + Jᵀy as the curvature has it, its variables, y, and the exact Jᵀy if that can test a kept J."""
        here = point.linearization
        force = torch.zeros_like(here.x) if self.y is None else parts.force.of(here, self.y, parts.route)
        self.y = y = torch.zeros_like(here.c) if self.y is None else self.y
        again = partial(here.transpose, y) if parts.force.is_exact and not here.estimates else None
        point = point._replace(force=force, force_again=again)
        parts.opposition.measure(point)
        gradient, variables = parts.curvature.model(parts.tracking.unbiased(point, self.reported_y))
        parts.opposition.weigh(point, variables)
        return gradient, variables, y, force if parts.force.is_exact and parts.route.reported == "dense" else None

    def _solved(self, parts: _Parts, scaled: Scaled | None, point: Point) -> _Ended | None:
        if scaled is None:
            return None
        options, limits, gentle_start = self.options, parts.limits, parts.gentle_start
        boost = gentle_start.advance(self.decay, parts.opposition.share)
        hessian = parts.curvature.hessian()
        hessian = hessian._replace(t=boost * hessian.t)
        problem = subproblem(scaled, hessian, self.choice.preconditioner, self.effort, options)
        damping, holding = Undamped(self.state), math.inf
        if options.damping:
            damping = self.damping(scaled, parts.continuity, gentle_start, boost)
            holding = max(self.holding_damping(scaled.linearization, problem), gentle_start.least_damping)
        unit = _MERIT_UNIT / (scaled.gradient_norm or 1.0) if self.relative_merit else 1.0
        tau, xi = self._merit_parameters().values()
        merit, steering = Merit(tau * unit, xi, self.kkt_norm), self.steering(scaled)
        search = limits.search(steering.search(self.search(point, scaled, problem)))
        bounding = steering.around(limits.damping(scaled, damping, holding))

        done, active = limits.finish(iterate(problem, merit, self.groups.beta, bounding, search, options))

        self.tau = tau if done.merit.tau == merit.tau else done.merit.tau / unit
        self.xi, self.kkt_norm = done.merit.xi, done.merit.kkt_norm
        steering.learn(done.move, self.groups.beta)
        damping.learn(done.problem, done.normal, done.move, done.direction.measures.uu, done.direction.status)
        taken = self._learn(parts, scaled, done)
        taken = taken._replace(step=None) if steering.restores else taken
        settings = self._settings(parts.route, scaled) | {"trust_radius": damping.radius}
        self.report = (self.report or {}) | active | _described(done) | settings
        left = done.problem.face.violated_share * done.normal.predicted_norm
        return _Ended(scaled._replace(b=scaled.b.new_empty(0)), taken, done.move, left, boost)

    def _learn(self, parts: _Parts, scaled: Scaled, done: Done) -> Taken:
        """Return what is left for the curvature."""
        here, posed, normal, move = scaled.linearization, done.problem, done.normal, done.move
        on_face = scaled._replace(c=posed.data.c, c_norm=posed.data.c_norm)
        self.y = y = scaled.times_row_scale(done.y).to(here.c.dtype)
        reported = parts.tracking.averaged(here, parts.limits.signed(y), self.reported_y, self.decay)
        self.reported_y = None if reported is y else reported
        parts.continuity.learn(on_face, normal, not parts.gentle_start.active)
        lasting = not parts.continuity.keeps_changing
        parts.opposition.learn(done.y, None if lasting else lambda: here.transpose(y))
        parts.gentle_start.learn(on_face, normal, posed.mu, lasting)
        parts.route.learn(normal.iterations + done.direction.iterations + move.iterations, scaled.c_norm, posed.mu)
        if not (linear := move.is_linear(scaled)):
            parts.route.expire()
        force, variables = done.direction.vectors.dual_force, scaled.held.variables
        parts.force.learn(scaled, force)
        self.plan_ahead(scaled, done, parts.tracking, parts.route)
        # Where damping leaves most of a large violation, the loss drags c along, and would do so further if let.
        lags = scaled.is_far and 2 * normal.predicted_norm > on_face.c_norm
        could_be_longer = linear and not (lags and lasting and not parts.gentle_start.active)
        lean = force is None and posed.solver.saves_memory and posed.solver.reduces
        anew = partial(posed.data.transpose, done.direction.vectors.delta) if lean else None
        return Taken(move.step, y, force, variables, posed.data.hessian.t, could_be_longer, lasting, anew)

    def _merit_parameters(self) -> dict[str, float]:
        tau, xi = self.tau or self.options.merit_parameter, self.xi or self.options.ratio_parameter
        return {"merit_parameter": tau, "ratio_parameter": xi}

    def _settings(self, route: Route, scaled: Scaled) -> dict[str, Any]:
        preconditioner = "user" if callable(self.choice.preconditioner) else scaled.held.preconditioner
        return {"jacobian": route.reported, "jacobian_age": scaled.held.age, "preconditioner": preconditioner}

    def _warning(self, parts: _Parts, ended: _Ended) -> str | None:
        report, gentle_start = Report(**self.report or {}), parts.gentle_start
        costs_loss = report.active_rows or report.estimates  # such rows are bound to oppose it
        fit_is_lost = not costs_loss and (
            parts.opposition.overpowers(gentle_start.forced) or gentle_start.ends_strained
        )
        alerts = Alerts(self.state, ended.scaled, fit_is_lost, min(ended.boost * self.decay, gentle_start.steady_decay))
        return alerts.watch(report, ended.predicted_norm, self.options.merit_parameter * self.watches_merit)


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
