"""Methods for tasks with equalities."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import cooper
import torch
from torch import Tensor
from torch.optim import Optimizer

from sisqo_torch import SISQO, Constrained, SISQOAdam

from ..tasks import Task
from .base import OURS, Method, Step, decay, descend, grid, of_kind

ADAM_SHARE = 0.3  # of the budget, before L-BFGS takes over


def penalty(task: Task, weight: float, lr: float) -> Step:
    """Adam on loss + weight · mean(c²)."""
    adam = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    return descend(adam, lr, lambda: task.loss() + weight * task.constraints().square().mean())


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Task, rows: int, coefficient: float) -> None:
        super().__init__()
        self.task = task
        self.equalities = cooper.Constraint(
            cooper.ConstraintType.EQUALITY,
            cooper.formulations.AugmentedLagrangian,
            cooper.multipliers.DenseMultiplier(rows, device=task.device),
            cooper.penalty_coefficients.DensePenaltyCoefficient(torch.full((rows,), coefficient, device=task.device)),
        )

    def compute_cmp_state(self) -> cooper.CMPState:
        observed = {self.equalities: cooper.ConstraintState(violation=self.task.constraints())}
        return cooper.CMPState(loss=self.task.loss(), observed_constraints=observed)


def augmented_lagrangian(task: Task, weight: float, dual_rate: float, lr: float = 1e-2) -> Step:
    """Cooper, with `penalty`'s quadratic term; a dual rate of 1 is the textbook multiplier update."""
    rows = len(task.constraints())
    coefficient = 2 * weight / rows
    problem = CooperProblem(task, rows, coefficient)
    primal = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate * coefficient, maximize=True)
    # Dual first: this order of alternation evaluates the constraints once per step, the other twice.
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)

    def step(progress: float) -> None:
        decay(primal, lr, progress)  # decaying the dual rate too left larger errors
        optimizer.roll()

    return step


def penalized(task: Task, optimizer: Optimizer, weight: float, scale: float) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = scale * (task.full_loss() + weight * task.constraints().square().mean())
        value.backward()
        return value.detach()

    return closure


def lbfgs(task: Task, weight: float) -> Step:
    """Float64 L-BFGS on the penalized full loss. Its line search stands in for a schedule."""
    task.cast(torch.float64)
    optimizer = torch.optim.LBFGS(
        task.net.parameters(),
        max_iter=10,  # short calls, so that the last one barely overruns the budget
        max_eval=35,
        history_size=50,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    # torch drops curvature pairs below an absolute threshold, which stalls it on small losses.
    closure = penalized(task, optimizer, weight, scale=1e6)
    return lambda _: optimizer.step(closure)


def adam_then_lbfgs(task: Task, adam_weight: float, weight: float) -> Step:
    """The usual recipe for physics-informed networks. Adam runs its whole decay within its share."""
    rough = penalty(task, adam_weight, lr=1e-2)
    polish: Step | None = None

    def step(progress: float) -> None:
        nonlocal polish
        if progress < ADAM_SHARE:
            rough(progress / ADAM_SHARE)
        else:
            polish = polish or lbfgs(task, weight)
            polish(progress)

    return step


def ours(task: Task, optimizer: type[SISQO | SISQOAdam], lr: float, **options: Any) -> Step:
    return descend(optimizer(task.net.parameters(), task.constraints, lr=lr, **options), lr, task.loss)


def wrapped(task: Task, lr: float) -> Step:
    return descend(
        Constrained(torch.optim.Adam(task.net.parameters(), lr, fused=True), task.constraints), lr, task.loss
    )


def is_small(task: type[Task]) -> bool:
    """A run on a wide task takes a minute, so there only the penalty is tuned."""
    return task.kind == "equalities" and not task.is_wide


def suits_lbfgs(task: type[Task]) -> bool:
    return (is_small(task) and not task.is_classifier) or task.kind == "least squares"


adam = partial(ours, optimizer=SISQOAdam)
HEADLINE = Method(OURS, "SISQOAdam", partial(adam, lr=1e-2), is_small)
COOPER_SETTINGS = ((1, 0.1), (10, 0.01), (10, 0.1), (100, 0.01), (100, 0.1), (1e3, 0.03))
METHODS = [
    *grid("penalty", penalty, of_kind("equalities"), "w lr", product((1, 10, 100, 1e3, 1e4), (1e-2, 3e-3))),
    *grid("cooper", augmented_lagrangian, is_small, "w dual", COOPER_SETTINGS),
    *grid("lbfgs", adam_then_lbfgs, suits_lbfgs, "w then", ((1, 10), (10, 1e3), (100, 100), (1e3, 1e4))),
    HEADLINE,
    Method(OURS, "Constrained", partial(wrapped, lr=1e-2), lambda task: is_small(task) and task.is_classifier),
    Method(OURS, "SISQOAdam-lr0.001", partial(adam, lr=1e-3), lambda task: task.is_wide),
    *(Method(OURS, f"SISQOAdam-lr{lr:g}", partial(adam, lr=lr), is_small) for lr in (3e-3, 3e-2)),
    Method(OURS, "SISQOAdam-matrix-free", partial(adam, lr=1e-2, jacobian="matrix_free"), is_small),
    Method(OURS, "SISQO-sgd", lambda task: ours(task, SISQO, task.sgd_lr), is_small),
]
