"""The paper's optimizer."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.optim.base import ConstrainedOptimizer, Point
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.groups import Groups
from sisqo_torch.optim.hessian import Hessian, check_hessian, metric_for, with_secant_pair
from sisqo_torch.optim.replicas import Distribution
from sisqo_torch.optim.state import State
from sisqo_torch.options import Options, is_number
from sisqo_torch.step.jacobian_cache import JacobianChoice, PreconditionerChoice, Strategy
from sisqo_torch.step.lipschitz import Lipschitz
from sisqo_torch.step.records import Request, Result
from sisqo_torch.step.subproblem import Metric

_KRYLOV_LIMIT = 500


class SISQO(ConstrainedOptimizer):
    """Stochastic inexact sequential quadratic optimization (Curtis, Robinson and Zhou, 2024).

    Minimizes the loss whose gradients are in `.grad`, subject to `constraints` being zero. Without constraints a
    step is SGD's. For neural networks, prefer `SISQOAdam`.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: a `Constraint`, a `PointwiseConstraint`, a function of no arguments, or a list or dict of them.
        lr: H is `hessian / lr`, per group. A group at 0 stays put.
        beta: β in (0, 1], which scales the step size. `sisqo_torch.schedulers` drives it.
        hessian: `None` for the identity, a flat tensor for a diagonal, a callable v ↦ Hv, or `"lbfgs"`, which
            needs a closure.
        lipschitz: the Lipschitz constant L of the loss's gradient; `"estimate"`, which needs a closure that
            re-evaluates the same minibatch; or `None` for the curvature that H states.
        jacobian_lipschitz: the Lipschitz constant Γ of the constraints' Jacobian, or `None` to measure it.
        jacobian: `"matrix_free"` never forms J, `"dense"` caches it, and `"auto"` picks by cost and memory.
        preconditioner: `"auto"`, `None`, or a callable that approximates w ↦ (J H⁻¹ Jᵀ)⁻¹ w. Where H is not
            diagonal, read I for H.
        options: the remaining constants.
        distributed: under `torch.distributed`, whether every rank has the same constraints (`"replicated"`) or
            its own rows of them (`"sharded"`). `"off"` never communicates.
        process_group: the ranks that train together; by default all.
    """

    _method = "SISQO"

    def __init__(
        self,
        params: ParamsT,
        constraints: Constraints,
        lr: float | Tensor = 1.0,
        *,
        beta: float = 1.0,
        hessian: Hessian = None,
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
        strategy = Strategy(jacobian, preconditioner, options, may_lag=not self._quasi_newton)
        super().__init__(params, constraints, {"lr": lr, "beta": beta}, strategy, distributed, process_group)
        check_hessian(hessian, self._groups())

    @property
    def _quasi_newton(self) -> bool:
        return isinstance(self._hessian, str)

    def _closure(self, closure: Callable[[], Any] | None, device: torch.device) -> Closure:
        replayable = self._quasi_newton or self.lipschitz == "estimate"
        if replayable and closure is None:
            setting = "hessian='lbfgs'" if self._quasi_newton else "lipschitz='estimate'"
            raise ValueError(f"{setting} needs a closure that re-evaluates the same minibatch: call step(closure).")
        return Closure(closure, device, replayable)

    def _request(self, point: Point, state: State) -> tuple[Request, State]:
        gradient_at = functools.partial(point.closure.gradient_at, linearization=point.linearization)
        if isinstance(self.lipschitz, str):
            known = Lipschitz(None, self.jacobian_lipschitz, point.gradient, gradient_at)
        else:
            known = Lipschitz(self.lipschitz, self.jacobian_lipschitz, point.gradient, None)
        metric = metric_for(self._hessian, point.groups, state.pairs, point.gradient, self.options)
        like_sgd = self.options.local_curvature and self.lipschitz is None  # nothing watches the loss
        request = Request(
            gradient=point.gradient + point.force,
            constraint_force=point.force,
            metric=metric,
            beta=point.groups.beta,
            lipschitz=known,
            max_iterations=_KRYLOV_LIMIT,
            first_reach=0.1 if like_sgd else 1.0,
            relative_merit=like_sgd,
        )
        return request, state

    def _absorb(self, point: Point, request: Request, result: Result, state: State) -> State:
        if not self._quasi_newton or result.step is None:
            return state
        here, y = point.linearization, result.memory.y
        target = here.x + result.step
        with here.flat.visiting(target, here.x):
            force = here.again().transpose(y).clone()
        here.products += 1
        change = point.closure.gradient_at(target, here) - point.gradient + (force - here.transpose(y))
        return state._replace(pairs=with_secant_pair(state.pairs, result.step, change, request.metric, here.ranks))

    def _restoration_metric(self, groups: Groups, state: State) -> Metric:
        diagonal = self._hessian if isinstance(self._hessian, Tensor) else None
        return metric_for(diagonal, groups, None, None, Options())._replace(hessian=None)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_hessian", "lipschitz", "jacobian_lipschitz")
        return super().__getstate__() | {name: getattr(self, name) for name in own}


def _is_bound(value: Any) -> bool:
    return is_number(value) and value >= 0
