"""The optimizer for neural networks."""

import math

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.optim.base import ConstrainedOptimizer, Point
from sisqo_torch.optim.groups import Groups
from sisqo_torch.optim.hessian import metric_for
from sisqo_torch.optim.moments import denominator, projected, updated_moments
from sisqo_torch.optim.replicas import Distribution
from sisqo_torch.optim.state import State
from sisqo_torch.options import Options
from sisqo_torch.step.jacobian_cache import JacobianChoice, PreconditionerChoice, Strategy
from sisqo_torch.step.records import ROUNDING_DAMPING, Request, Result
from sisqo_torch.step.subproblem import Metric

_KRYLOV_LIMIT = 20
_MOST_GAIN = 30.0
_LEAST_DECAY = 1e-3
_FIRST_RADIUS = 0.3  # about the length of an Adam step on pure noise, over lr·√n


class SISQOAdam(ConstrainedOptimizer):
    """`SISQO`'s step with Adam's momentum as g and Adam's diagonal as H. Without constraints it is AdamW.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: a `Constraint`, a `PointwiseConstraint`, a function of no arguments, or a list or dict of them.
        lr: scales the step along the constraints, but not the step towards them. A group at 0 stays put.
        betas: decay rates of the running means of the Lagrangian gradient and of its square.
        eps: added to the diagonal, as in Adam.
        weight_decay: decoupled as in AdamW, and projected onto the constraints.
        jacobian, preconditioner, options, distributed, process_group: as for `SISQO`.
    """

    _method = "SISQOAdam"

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
        strategy = Strategy(jacobian, preconditioner, options, steady_rows=True)
        super().__init__(params, constraints, defaults, strategy, distributed, process_group)

    def _request(self, point: Point, state: State) -> tuple[Request, State]:
        groups, linearization, steps = point.groups, point.linearization, state.steps + 1
        constrained = linearization.row_count > 0
        moments, mean = updated_moments(state.moments, point.gradient + point.force, groups, steps)
        diagonal = denominator(moments, groups, steps, floored=constrained)
        last_step, zero = state.gentle_start.last_step, mean.new_zeros(())
        typical, energy, rise = linearization.ranks.read(
            maxima=[
                diagonal.mean(),
                zero if moments.energy is None else moments.energy,
                zero if last_step is None else torch.dot(point.gradient, last_step),
            ]
        )
        if not math.isfinite(typical):
            raise linearization.not_finite_error()
        gain = _gain(typical, energy, len(mean)) if constrained else 1.0
        _add_weight_decay(mean, diagonal, linearization.x, groups, gain)
        gentle_steps = self.options.gentle_start_steps if constrained and self.options.damping else 0
        gentle_start = state.gentle_start.before_step(groups.lr, rise, gentle_steps)
        # As the tangential step dies out, it can no longer undo the harm of long normal steps, so damp those more.
        decay = groups.lr / gentle_start.peak_lr if groups.lr else 1.0
        request = Request(
            gradient=mean,
            constraint_force=point.force,
            metric=_metric(diagonal, typical, gain, groups),
            beta=groups.beta,
            lipschitz=None,
            max_iterations=_KRYLOV_LIMIT,
            first_radius=_FIRST_RADIUS * groups.lr * math.sqrt(len(mean)),
            least_damping=gentle_start.least_damping,
            most_radius=gentle_start.most_radius(len(mean)),
            rounding_damping=ROUNDING_DAMPING / math.sqrt(max(decay, _LEAST_DECAY)),
            plain_tolerance=0.5,
            relative_merit=True,
        )
        return request, state._replace(moments=moments, gentle_start=gentle_start)

    def _absorb(self, point: Point, request: Request, result: Result, state: State) -> State:
        state = state._replace(gentle_start=state.gentle_start.after_step(result.step, result.undamped_share))
        cache, moments = result.memory.cache, state.moments
        scale = request.metric.scale if cache.scale is None else cache.scale
        if result.pull is None or moments is None or scale is None or not point.linearization.row_count:
            return state
        pull = result.pull.to(scale.dtype)
        scaled_gradient = (point.gradient + point.force).mul_(scale)
        return state._replace(moments=projected(moments, scaled_gradient, pull, scale, point.groups, state.steps + 1))

    def _restoration_metric(self, groups: Groups, state: State) -> Metric:
        """Adam's metric moves least the parameters that the loss is most sensitive to."""
        if state.moments is None:
            return metric_for(None, groups, None, None, self.options)._replace(hessian=None)
        diagonal = denominator(state.moments, groups, state.steps, floored=True)
        return _metric(diagonal, self._ranks().read(maxima=[diagonal.mean()])[0], 1.0, groups)


def _add_weight_decay(mean: Tensor, diagonal: Tensor, x: Tensor, groups: Groups, gain: float) -> None:
    """Add the gradient that H turns into AdamW's decoupled step, −lr·weight_decay·x."""
    for span, owner, _ in groups.spans():
        if decay := groups.param_groups[owner]["weight_decay"]:
            mean[span].addcmul_(diagonal[span], x[span], value=float(decay) / gain)


def _gain(typical: float, energy: float, size: int) -> float:
    """Lengthen the step to what Adam would take on the projected gradient.

    The constraints remove most of a minibatch gradient, and more as they tighten, while the second moment remembers
    all of it. The bound lets the steps die out at a solution, as Adam's do.
    """
    return min(max(typical * math.sqrt(size / energy), 1.0), _MOST_GAIN) if energy > 0 else 1.0


def _metric(diagonal: Tensor, typical: float, gain: float, groups: Groups) -> Metric:
    """H = diagonal/(gain·lr), with the scaled variables kept at about the size of the parameters."""
    weights, rates = typical / diagonal, groups.relative_rates()
    scale = (weights if rates is None else weights.mul_(rates)).sqrt_()
    return Metric(gain * groups.lr / typical, groups.ratios, scale)
