"""The optimizer for neural networks."""

import math

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.optim.base import ConstrainedOptimizer, Point
from sisqo_torch.optim.gentle_start import GentleStart
from sisqo_torch.optim.groups import Groups
from sisqo_torch.optim.hessian import metric_for
from sisqo_torch.optim.replicas import Distribution, connect
from sisqo_torch.optim.state import Moments, State
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks
from sisqo_torch.step.jacobian_cache import JacobianChoice, PreconditionerChoice, Strategy
from sisqo_torch.step.records import Request, Result
from sisqo_torch.step.subproblem import Metric

_KRYLOV_LIMIT = 20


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
        strategy = Strategy(jacobian, preconditioner, options)
        super().__init__(params, constraints, defaults, strategy, distributed, process_group)

    def _request(self, point: Point, state: State) -> tuple[Request, State]:
        groups, linearization = point.groups, point.linearization
        gradient = point.gradient + point.force
        moments = state.moments or Moments(
            torch.zeros_like(gradient), torch.zeros_like(gradient), (0,) * len(groups.owners)
        )
        first, second, mean = torch.empty_like(gradient), torch.empty_like(gradient), torch.empty_like(gradient)
        spans = groups.spans(moments.births)
        for span, owner, birth in spans:
            beta1, beta2 = map(float, groups.param_groups[owner]["betas"])
            torch.lerp(moments.first[span], gradient[span], 1 - beta1, out=first[span])
            torch.lerp(moments.second[span], gradient[span].square(), 1 - beta2, out=second[span])
            torch.div(first[span], 1 - beta1 ** (state.steps + 1 - birth), out=mean[span])
        moments = Moments(first, second, moments.births)
        diagonal = _diagonal(moments, groups, state.steps + 1, floored=linearization.row_count > 0)
        for span, owner, _ in spans:
            if decay := groups.param_groups[owner]["weight_decay"]:
                mean[span].addcmul_(diagonal[span], linearization.x[span], value=float(decay))
        metric = _metric(diagonal, groups, linearization.ranks)
        gentle = 10 ** (-state.steps / 100) if state.steps < min(600, self.options.gentle_start_steps) else 0.0
        request = Request(
            mean,
            point.force,
            metric,
            groups.beta,
            None,
            _KRYLOV_LIMIT,
            first_radius=0.3 * groups.lr * math.sqrt(len(mean)),
            least_damping=gentle,
            dual_rate=0.1,
        )
        return request, state._replace(moments=moments, gentle_start=GentleStart(gentle > 0))

    def _absorb(self, point: Point, request: Request, result: Result, state: State) -> State:
        """Restate the momentum for the new multipliers, so that it stays a mean of g + Jᵀy."""
        moments = state.moments
        if result.force_change is not None and moments is not None:
            for span, owner, birth in point.groups.spans(moments.births):
                weight = 1 - float(point.groups.param_groups[owner]["betas"][0]) ** (state.steps + 1 - birth)
                moments.first[span].add_(result.force_change[span], alpha=weight * request.dual_rate)
        return state

    def _restoration_metric(self, groups: Groups, state: State) -> Metric:
        """Adam's metric moves least the parameters that the loss is most sensitive to."""
        if state.moments is None:
            return metric_for(None, groups, None, None, Options())
        ranks = connect(self._distributed, self._process_group, groups.flat.device)
        return _metric(_diagonal(state.moments, groups, state.steps, floored=True), groups, ranks)


def _diagonal(moments: Moments, groups: Groups, steps: int, floored: bool) -> Tensor:
    """Adam's denominator. The floor keeps a parameter that the loss ignores from absorbing the whole normal step."""
    diagonal = moments.second.sqrt()
    for span, owner, birth in groups.spans(moments.births):
        group = groups.param_groups[owner]
        diagonal[span].div_(math.sqrt(1 - float(group["betas"][1]) ** max(steps - birth, 1))).add_(float(group["eps"]))
    if floored:
        diagonal.add_(diagonal.mean(), alpha=0.01)
    return diagonal.clamp_min_(torch.finfo(diagonal.dtype).tiny ** 0.5)


def _metric(diagonal: Tensor, groups: Groups, ranks: Ranks) -> Metric:
    """H = diagonal/lr, with the scaled variables kept at about the size of the parameters."""
    (typical,) = ranks.read(maxima=[diagonal.mean()])
    weights, rates = diagonal.reciprocal().mul_(typical), groups.relative_rates()
    return Metric(groups.lr / typical, groups.ratios, (weights if rates is None else weights.mul_(rates)).sqrt_())
