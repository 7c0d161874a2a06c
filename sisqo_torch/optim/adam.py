"""The optimizer for neural networks."""

import copy
import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.limits import Limits
from sisqo_torch.curvature.adam import Adam
from sisqo_torch.curvature.base import Curvature, Point
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.anchor import holding_damping
from sisqo_torch.jacobian.assembly import Effort, Scaled
from sisqo_torch.jacobian.choice import Choice, JacobianChoice, PreconditionerChoice
from sisqo_torch.jacobian.force import CarriedForce, ExactForce
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.row_scaling import Halfway, near_the_median
from sisqo_torch.jacobian.sampled_rows import SampledRows
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.method import Method, Stepped
from sisqo_torch.optim.replicas import Distribution
from sisqo_torch.optim.watch import Watch
from sisqo_torch.options import Options
from sisqo_torch.qp.response import Rates
from sisqo_torch.ranks import Ranks
from sisqo_torch.report import warn
from sisqo_torch.safeguards.active_set import Done, limits_are_idle
from sisqo_torch.safeguards.coasting import Coasting
from sisqo_torch.safeguards.conditioning import Conditioning
from sisqo_torch.safeguards.continuity import Continuity, Fixed
from sisqo_torch.safeguards.correction import Uncorrected
from sisqo_torch.safeguards.dual_ascent import INTERVAL, DualAscent
from sisqo_torch.safeguards.gentle_start import AtOnce, GentleStart
from sisqo_torch.safeguards.opposition import Opposition
from sisqo_torch.safeguards.tracking import Tracking
from sisqo_torch.safeguards.whole_step import WholeStep
from sisqo_torch.state import Kept, State, without

_FIRST_RADIUS = 0.3  # about the length of an Adam step on pure noise, over lr·√n
_LEAST_DECAY = 1e-3
_IDLE_STEPS = 10  # Adam's momentum remembers a limit for about as long
_REDRAWN_DAMPING = 1e-4  # with less, successive draws between them block every direction that the loss could take


class AdamMethod(Method):
    # The next step disturbs c by more than a tighter solve gains.
    effort = Effort(max_iterations=20, plain_tolerance=0.5, face_solves=(50, 8))

    idle_steps = Kept("idle_steps", _IDLE_STEPS)  # in a row, in which no limit was active
    watch = Kept[dict[str, Any]]("expectation_watch", {})

    def curvature(self) -> Adam:
        return Adam(self.state, self.groups, self.peak_lr if Conditioning(self.state).overlap else None)

    def free_step(self, here: Linearization, gradient: Tensor) -> Stepped | None:
        if not self.groups.lr:
            return None
        if (ascent := DualAscent(self.state)).has_taken_over:
            return self._ascent_step(ascent, here, gradient)
        is_idle = here.limits is not None and self.idle_steps >= _IDLE_STEPS
        if is_idle and (stepped := self._idle_step(here, gradient)):
            return stepped
        if here.estimates and not here.has_exact_rows and not here.ranks.sharded:
            ascent.watch(here)
        return None

    def _idle_step(self, here: Linearization, gradient: Tensor) -> Stepped | None:
        undo, adam = self.state.mark(), self.curvature()
        mean, variables = adam.stepped(gradient, here.x, False, here.ranks)
        here.ranks.read()
        step = variables.to_parameters(variables.from_gradient(mean)).mul_(-adam.hessian().t * self.groups.beta)
        if not limits_are_idle(here, step):
            undo()
            return None
        adam.pause()
        self.state.shared = without(self.state.shared, "rows")
        self.gentle_start(here).skip(here)
        self._record_plain_step(torch.zeros_like(here.c))
        return Stepped(step, None)

    def _ascent_step(self, ascent: DualAscent, here: Linearization, gradient: Tensor) -> Stepped:
        step, means = ascent.step(self.curvature(), here, gradient, Rates(self.groups.lr, self.peak_lr))
        self._record_plain_step(means.y)
        self.reported_y, Coasting(self.state).course = means.average, None
        if self.steps % INTERVAL:
            return Stepped(step, None)
        watch, worst = Watch(**copy.deepcopy(self.watch)), here.leaves[0].name if len(here.leaves) == 1 else ""
        limits = here.limits or Limits(*2 * [torch.zeros_like(here.c)])
        message = watch.look("unmet", worst, here.ranks.read(maxima=[means.unmet(limits, 0.0)])[0], self.decay)
        self.watch = vars(watch)
        return Stepped(step, ("infeasible", f"The constraints look infeasible. {message}") if message else None)

    def _record_plain_step(self, y: Tensor) -> None:
        alpha, options, self.y, Tracking(self.state).owed = self.groups.beta, self.options, y, 0
        self.report = {"step": self.steps, "beta": alpha, "step_size": alpha, "outcome": "accepted"} | {
            "merit_parameter": self.tau or options.merit_parameter,
            "ratio_parameter": self.xi or options.ratio_parameter,
        }

    def finish(self, report: dict[str, Any]) -> dict[str, Any]:
        is_idle = not (report.get("active_rows") or report.get("active_bounds") or report["violation"])
        self.idle_steps = (self.idle_steps + 1) * is_idle
        return {}

    def route(self, here: Linearization, curvature: Curvature) -> Route:
        route = super().route(here, curvature)
        if self.options.row_scaling and isinstance(route, SampledRows):
            route.row_scaling = near_the_median
        elif self.options.row_scaling:
            route.row_scaling = Halfway(self.state)
        return route

    def first_radius(self, scaled: Scaled) -> float:
        return _FIRST_RADIUS * self.groups.lr * math.sqrt(self.groups.flat.size)

    def search(self, point: Point, scaled: Scaled, problem: ScaledSubproblem) -> WholeStep:
        # A correction costs as much as a normal step, which only pays when a preconditioner makes both cheap.
        plain = problem.solver.inverse is None and problem.solver.sample is None
        return WholeStep(self.state, scaled, Uncorrected() if plain else self.correction(problem))

    def force(self, here: Linearization) -> ExactForce:
        return (CarriedForce if here.has_exact_rows else ExactForce)(self.state)

    def plan_ahead(self, scaled: Scaled, done: Done, tracking: Tracking, route: Route) -> None:
        here, tracking.owed = scaled.linearization, 0
        if tracking.force is not None and not here.has_exact_rows and here.flat.box is None:
            steps = Coasting(self.state).plan(scaled, done, tracking.force, self.groups, self.jacobian_reuse - 1)
            route.age = None if route.age is None else route.age + steps

    def coast(self, x: Tensor, gradient: Tensor, ranks: Ranks) -> Tensor | None:
        coasting = Coasting(self.state)
        if not self.groups.lr or not coasting.is_due(self.groups):
            return None
        self.count_step()
        Tracking(self.state).owed += 1
        idle = {"cg_iterations": 0, "minres_iterations": 0, "jacobian_products": 0, "test": None, "outcome": "coasted"}
        self.report = (self.report or {}) | idle | {"step": self.steps, "beta": self.groups.beta}
        return coasting.step(self.curvature(), x, gradient, ranks)

    def gentle_start(self, here: Linearization) -> AtOnce:
        """Expectations need none, since each step goes only part of their way."""
        steps = self.options.gentle_start_steps
        if steps and self.options.damping and here.has_exact_rows:
            return GentleStart(self.state, steps, self.warming_up, not Continuity(self.state).changed_lately)
        return AtOnce(self.state)

    def opposition(self) -> Opposition:
        return Opposition(self.state)

    def least_damping(self, here: Linearization, continuity: Fixed) -> float:
        """As the tangential step dies out, it can no longer undo the harm of long normal steps, so damp those more."""
        least = min(super().least_damping(here, continuity) / math.sqrt(max(self.decay, _LEAST_DECAY)), 1e-3)
        return max(least, _REDRAWN_DAMPING) if continuity.keeps_changing and not continuity.is_noisy else least

    def holding_damping(self, here: Linearization, problem: ScaledSubproblem) -> float:
        """H is fitted to the Lagrangian gradient, so nothing bounds the step once the limits let go of the loss."""
        return math.inf if here.limits is None else holding_damping(problem, here.limits.equal)


class SISQOAdam(ConstrainedOptimizer):
    """`SISQO`'s step with Adam's momentum as g and Adam's diagonal as H. Without constraints it is AdamW.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: a `Constraint`, `PointwiseConstraint`, `ExpectedConstraint` or `Bounds`, a function of no arguments
            that must be zero, or a list or dict of them.
        lr: scales the step along the constraints, but not the step towards them. A group at 0 stays put.
        betas: decay rates of the running means of the Lagrangian gradient and of its square.
        eps: added to the diagonal, as in Adam.
        weight_decay: decoupled as in AdamW, and projected onto the constraints.
        jacobian, preconditioner, options, distributed, process_group: as for `SISQO`.
    """

    _name = "SISQOAdam"
    _moments = ("exp_avg", "exp_avg_sq")

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float | Tensor = 1e-3,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        jacobian: JacobianChoice = "auto",
        preconditioner: PreconditionerChoice = "auto",
        options: Options = Options(),  # noqa: B008
        distributed: Distribution = "replicated",
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {"lr": lr, "beta": 1.0, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        choice = Choice(jacobian, preconditioner)
        super().__init__(params, constraints, defaults, choice, options, distributed, process_group)
        if options.gentle_start_steps and not options.damping:
            warn(
                "The gentle start works through the damping, so damping=False turns it off too. Pass "
                "gentle_start_steps=0 as well if that is what you want."
            )

    def _method(self, state: State, groups: Groups) -> Method:
        return AdamMethod(state, groups, self._choice, self.options)
