"""The optimizer for neural networks."""

import math
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.checkpoint.states import AdamState
from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.constraints.response import Rates
from sisqo_torch.curvature.adam import Entries, Metric, Moments
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.diagnostics.report import warn
from sisqo_torch.globalization.steering import only_restores
from sisqo_torch.globalization.trust_region import rounding_damping
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import JacobianChoice, Needs, PreconditionerChoice
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.iterate import Iterate, Stepped, concluded, learn, merit_unit, pose, reported, termination_tests
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Effort
from sisqo_torch.ranks import Distribution
from sisqo_torch.step.merit import merit_parameter_after
from sisqo_torch.step.parts import Hessian

# The next step disturbs c by more than a tighter solve gains.
_EFFORT = Effort(max_iterations=20, plain_tolerance=0.5, direct_faces=50, iterative_faces=8)
_FIRST_RADIUS = 0.3  # about the length of an Adam step on pure noise, over lr·√n
_LEAST_DECAY = 1e-3
_REDRAWN_DAMPING = 1e-4  # with less, successive draws between them block every direction that the loss could take


class SISQOAdam(ConstrainedOptimizer):
    """`SISQO`'s step with Adam's momentum as g and Adam's diagonal as H. Without constraints it is AdamW.

    With the running means m and s of the Lagrangian gradient g + Jᵀy and of its square (Kingma and Ba, 2015), a step is

        d = v − lr·D⁻¹(m + Jᵀδ),  for D ≈ √s,

    where the normal step v removes the linearized violation, and δ keeps the rest from adding to it.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: a `Constraint`, `PointwiseConstraint`, `ExpectedConstraint` or `Bounds`, a function of no arguments
            that must be zero, or a list or dict of them.
        lr: scales the step along the constraints, but not the step towards them. A group at 0 stays put.
        betas: decay rates of the running means of the Lagrangian gradient and of its square.
        eps: added to the diagonal, as in Adam.
        weight_decay: decoupled as in AdamW, and projected onto the constraints.
        jacobian, preconditioner, options, distributed, process_group: as for `SISQO`.

    Example:
        >>> optimizer = SISQOAdam(model.parameters(), lambda: residual(model, points), lr=1e-2)
        >>> loss.backward()
        >>> optimizer.step()
    """

    _name, _state_type, _is_separable = "SISQOAdam", AdamState, True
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
        needs = Needs(jacobian, preconditioner, options)
        super().__init__(params, constraints, defaults, needs, distributed, process_group)
        if options.gentle_start_steps and not options.damping:
            warn(
                "The gentle start works through the damping, so damping=False turns it off too. Pass "
                "gentle_start_steps=0 as well if that is what you want."
            )

    def _advance(self, state: AdamState, start: Iterate) -> Stepped:
        linearization, groups, options, step = start.linearization, start.groups, self.options, state.schedule.steps
        changes, easing, decay = state.changes, state.continuation, state.schedule.decay
        if (plain := self._plain_step(state, start)) is not None:
            return plain

        # The gentle start sets a floor under μ, and keeps the learning rate up.
        had_strict_rows = bool(easing.strict)
        boost = easing.advance(decay, state.conflict.share, options.gentle_start_steps, changes.keep_coming)
        if changes.keep_coming:
            state.start_cold()
        elif had_strict_rows and not easing.strict:
            state.route.expire()
        brake = 1.0 if easing.is_active else changes.brake(state.trust_region.damping)

        # The quadratic model, posed again if its first read shows new rows, or rows that need easing.
        compared = changes.compare(linearization)
        while True:
            Jt_y = state.warm_start.Jt_y(linearization)
            moments = Moments(start.entries, groups, start.gradient + Jt_y)
            model = state.metric.model(moments, linearization.x, state.schedule.peak if easing.overlap else None)
            t = model.rate * (boost / brake * groups.lr)
            read_t = linearization.ranks.request(maxima=[t])
            conflict = (
                state.conflict.measure(start.gradient, Jt_y, linearization.ranks)
                if easing.eases and easing.has_equation
                else None
            )
            needs = self._needs._replace(reuse=options.jacobian_reuse, is_rough=True, resists_growth=True)
            needs = needs._replace(overlap=easing.overlap, weights=easing.weights(linearization))
            damping = partial(state.trust_region.first_damping, self._least_damping(state, linearization))
            # Equalities that do not overlap have no weak directions, in which they should give way to the loss.
            holds = linearization.limits is None and not easing.overlap
            anchor = max(0.0 if holds else state.warm_start.anchor, easing.least_damping)
            variables = easing.holding(model.variables, groups)
            program = pose(state, start, needs, _EFFORT, variables, model.gradient, Jt_y, damping, t, anchor)
            is_news, compared = changes.confirm(linearization, compared, step), None
            if not (
                is_news or (options.damping and easing.decide(program.scaled, step, options.gentle_start_steps > 0))
            ):
                break
            state.start_cold()
        if not 0 < (hessian := Hessian(read_t.values[0])).t < math.inf:
            raise NotFinite

        # The normal and tangential steps, and a trial point at their end.
        scaled, radius, usual = program.scaled, math.inf, _FIRST_RADIUS * groups.lr * math.sqrt(len(linearization.x))
        if options.damping:
            radius = state.trust_region.limited(usual, changes.most_radius(boost * usual, scaled.c_norm, decay))
        tests = termination_tests(state, merit_unit(scaled), groups.beta, options)
        solution = program.solve(hessian, radius, tests)
        move = state.whole_step.search(solution, groups.beta, options)

        direction, route = solution.direction, state.route.described(scaled.jacobian, needs)
        state.merit.learn(direction, tests, merit_parameter_after(direction, tests))
        if options.damping:
            state.trust_region.learn(solution, move, direction.measures.uu, direction.status)
        learn(state, solution, move, options, is_strict=not easing.is_active)
        # Where damping leaves most of a large violation, the loss drags c along, and would do so further if let.
        lags = only_restores(solution)
        may_grow = move.is_linear(scaled) and not (lags and not changes.keep_coming and not easing.is_active)
        state.metric.learn(
            moments, solution.Jt_delta, scaled.jacobian.variables, scaled.b if changes.keep_coming else None, may_grow
        )
        moments.store()
        if conflict is not None:
            state.conflict.learn(conflict, state.warm_start.Jt_y(linearization) if changes.keep_coming else None)
        if linearization.estimates and not linearization.has_exact_rows and not linearization.ranks.sharded:
            state.dual_ascent.watch(start.estimates)
        signs = {
            "fit_is_lost": state.conflict.overpowers and linearization.limits is None,
            "decay": min(boost * decay, easing.steady_decay),
        }
        stepped = concluded(state, start, needs, solution, move, signs=signs, gentle_start=easing.is_active, **route)
        state.idle_steps = 0 if stepped.report.active_rows or stepped.report.violation else state.idle_steps + 1
        return stepped

    def _least_damping(self, state: AdamState, linearization: Linearization) -> float:
        """As the tangential step dies out, it can no longer undo the harm of long normal steps, so damp those more."""
        least = min(rounding_damping(linearization.eps) / math.sqrt(max(state.schedule.decay, _LEAST_DECAY)), 1e-3)
        is_redrawn = state.changes.keep_coming and not state.changes.are_noise
        return max(least, _REDRAWN_DAMPING * is_redrawn, state.continuation.least_damping)

    def _plain_step(self, state: AdamState, start: Iterate) -> Stepped | None:
        """Return AdamW's step on g + Jᵀy, within the bounds, if there is nothing for a solve to do."""
        linearization, groups, ascent, box = start.linearization, start.groups, state.dual_ascent, start.groups.flat.box
        is_free = not linearization.row_count or not groups.lr or ascent.has_taken_over
        if not is_free and not (
            state.idle_steps >= state.IDLE_STEPS and _limits_hold(linearization, linearization.values)
        ):
            return None
        Jt_y = (
            ascent.Jt_y(linearization)
            if ascent.has_taken_over
            else None
            if groups.lr
            else state.warm_start.Jt_y(linearization)
        )
        moments = Moments(start.entries, groups, start.gradient if Jt_y is None else start.gradient + Jt_y)
        free, diagonal = moments.plain_step(linearization.x)
        step = free if box is None else box.shortened(linearization.x, free)
        z = None if box is None else (free - step).mul_(diagonal)[box.places]
        held, size = linearization.ranks.read(
            maxima=[linearization.scalar(0) if z is None else z.count_nonzero(), step.norm()]
        )
        if not math.isfinite(size):
            raise NotFinite
        if not is_free and not _limits_hold(
            linearization, linearization.value_at(linearization.flat.inside(linearization.x + step))
        ):
            return None
        moments.store()
        if not groups.lr:
            outcome = "accepted" if any(groups.rates[groups.group_of[index]] for index in groups.others) else "paused"
            return Stepped(
                None, reported(state, start, self.options, outcome=outcome, gentle_start=state.continuation.is_active)
            )
        warning = self._ascend(state, start, moments, step, diagonal) if ascent.has_taken_over else None
        if not ascent.has_taken_over:
            state.forget("rows")
            state.warm_start.hold(torch.zeros_like(linearization.c), z)
        fields = {"outcome": "accepted", "step_size": groups.beta, "active_bounds": round(held)}
        return Stepped(step, reported(state, start, self.options, **fields), warning)

    def _ascend(
        self, state: AdamState, start: Iterate, moments: Moments, step: Tensor, diagonal: Tensor
    ) -> tuple[str, str] | None:
        """Update the multipliers of expectations that the normal steps could not meet. Return any warning."""
        linearization, schedule, ascent = start.linearization, state.schedule, state.dual_ascent
        rates = Rates.of(self.param_groups, start.groups.lr, schedule.peak)
        ascent.learn(linearization, moments.gradient, step, diagonal, rates, schedule.steps)
        means = ascent.multipliers(linearization)
        state.tracking.forget("rows")
        state.warm_start.hold(means.average, None)
        if schedule.steps % ascent.INTERVAL:
            return None
        (unmet,) = linearization.ranks.read(maxima=[ascent.unmet(linearization)])
        message = state.watch.look(
            "unmet", linearization.leaves[0].name if len(linearization.leaves) == 1 else "", unmet, schedule.decay
        )
        return ("infeasible", f"The constraints look infeasible. {message}") if message else None

    def _restoration_variables(
        self, state: AdamState, groups: Groups, entries: Entries, linearization: Linearization
    ) -> Variables:
        """These move least the parameters that the loss is most sensitive to."""
        return Metric().model(Moments(entries, groups, None), linearization.x, None).variables


def _limits_hold(linearization: Linearization, values: Tensor) -> bool:
    """Whether all rows are inequalities that these values meet."""
    if (limits := linearization.limits) is None:
        return False
    holds = (values >= limits.lower) & (values <= limits.upper) & values.isfinite() & ~limits.equal
    return not linearization.ranks.read(maxima=[~holds.all()])[0]
