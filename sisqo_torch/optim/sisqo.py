"""The paper's optimizer."""

from collections.abc import Callable
from typing import Any, Literal

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.curvature.adaptive import Adaptive
from sisqo_torch.curvature.base import Curvature, Point
from sisqo_torch.curvature.choice import HessianChoice, check_hessian, curvature_for
from sisqo_torch.curvature.lipschitz import AlongStep, Constants, TowardsRandomPoint
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Effort, Scaled
from sisqo_torch.jacobian.choice import Choice, JacobianChoice, PreconditionerChoice
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.optim.base import ConstrainedOptimizer
from sisqo_torch.optim.closure import Closure
from sisqo_torch.optim.method import Method
from sisqo_torch.optim.replicas import Distribution
from sisqo_torch.options import Options, is_number
from sisqo_torch.safeguards.backtracking import Backtracking
from sisqo_torch.safeguards.steering import Steering, Unsteered
from sisqo_torch.state import State


class PaperMethod(Method):
    effort = Effort(max_iterations=500)

    def __init__(
        self,
        state: State,
        groups: Groups,
        choice: Choice,
        options: Options,
        hessian: HessianChoice,
        given: Constants,
        adapts: bool,
    ) -> None:
        super().__init__(state, groups, choice, options)
        quasi_newton = isinstance(hessian, str)
        if quasi_newton and options.local_curvature and given.lipschitz is None:
            given = given._replace(lipschitz="estimate")  # the gradient at the trial point is needed anyway
        self._hessian, self._given, self._adapts = hessian, given, adapts
        self.relative_merit = options.local_curvature and not is_number(given.lipschitz)
        if quasi_newton or adapts:  # they change the variables at every step
            self.jacobian_reuse = 1

    def curvature(self) -> Curvature:
        if self._adapts:
            return Adaptive(self.state, self.groups)
        return curvature_for(self._hessian, self.state, self.groups, self.options)

    def first_radius(self, scaled: Scaled) -> float:
        """Where nothing watches the loss, a step of the parameters' own size could ruin it unseen."""
        unwatched = self.options.local_curvature and self._given.lipschitz is None
        return max((0.1 if unwatched else 1.0) * scaled.x_norm, 1.0)

    def steering(self, scaled: Scaled) -> Unsteered:
        steered = isinstance(self._hessian, str) and self.options.damping
        return Steering(self.state, scaled, self.options) if steered else Unsteered(self.state)

    def search(self, point: Point, scaled: Scaled, problem: ScaledSubproblem) -> Backtracking:
        lipschitz = AlongStep if self.options.local_curvature else TowardsRandomPoint
        return Backtracking(scaled, lipschitz(self._given, point), self.correction(problem))


class SISQO(ConstrainedOptimizer):
    """Stochastic inexact sequential quadratic optimization (Curtis, Robinson and Zhou, 2024).

    Minimizes the loss whose gradients are in `.grad`, subject to `constraints`. Without constraints a
    step is SGD's. For neural networks, prefer `SISQOAdam`.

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
    """

    _name = "SISQO"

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
        choice, defaults = Choice(jacobian, preconditioner), {"lr": 1.0 if lr is None else lr, "beta": beta}
        super().__init__(params, constraints, defaults, choice, options, distributed, process_group)
        given = lr is not None or any(group["lr"] != 1 for group in self.param_groups)
        if not given:  # in the group, so that a checkpoint brings back what its lr meant
            self.param_groups[0]["relative_lr"] = True
        check_hessian(hessian, self._groups())

    @property
    def _adapts(self) -> bool:
        is_free = self._hessian is None and not is_number(self.lipschitz) and self.options.local_curvature
        return is_free and self.param_groups[0].get("relative_lr", False)

    def _method(self, state: State, groups: Groups) -> Method:
        given = Constants(self.lipschitz, self.jacobian_lipschitz)
        return PaperMethod(state, groups, self._choice, self.options, self._hessian, given, self._adapts)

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
