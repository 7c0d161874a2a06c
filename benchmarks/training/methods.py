"""The competing methods, and the grid of settings on which each peer is tuned."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cooper
import torch
from torch import Tensor
from torch.optim import Optimizer

from sisqo_torch import SISQO, SISQOAdam

from .tasks import Task

Step = Callable[[float], None]  # one update, given the fraction of the time budget already spent

PEER_FAMILIES = ("penalty", "cooper", "lbfgs")
OURS = "ours"
ADAM_SHARE = 0.3  # of the budget, before L-BFGS takes over


@dataclass(frozen=True)
class Method:
    family: str
    label: str  # names the cached runs, so it spells out the settings that vary
    start: Callable[[Task], Step]

    def suits(self, task: type[Task]) -> bool:
        if task.is_wide:  # each run takes a minute, so only the penalty is tuned
            return self.family == "penalty" or self == DEFAULT_RATE
        return self != DEFAULT_RATE and not (self.family == "lbfgs" and task.is_classifier)


def decay(optimizer: Optimizer, lr: float, progress: float) -> None:
    """Apply the cosine schedule that all methods share."""
    for group in optimizer.param_groups:
        group["lr"] = lr * (0.001 + 0.999 * (1 + math.cos(math.pi * progress)) / 2)


def descend(optimizer: Optimizer, lr: float, objective: Callable[[], Tensor]) -> Step:
    def step(progress: float) -> None:
        decay(optimizer, lr, progress)
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()

    return step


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

    def closure() -> Tensor:
        optimizer.zero_grad()
        # torch drops curvature pairs below an absolute threshold, which stalls it on small losses.
        value = 1e6 * (task.full_loss() + weight * task.constraints().square().mean())
        value.backward()
        return value.detach()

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


HEADLINE = Method(OURS, "SISQOAdam", partial(ours, optimizer=SISQOAdam, lr=1e-2))
OTHER_RATES = [Method(OURS, f"SISQOAdam-lr{lr:g}", partial(ours, optimizer=SISQOAdam, lr=lr)) for lr in (3e-3, 3e-2)]
DEFAULT_RATE = Method(OURS, "SISQOAdam-lr0.001", partial(ours, optimizer=SISQOAdam, lr=1e-3))  # for wide networks
MATRIX_FREE = Method(OURS, "SISQOAdam-matrix-free", partial(ours, optimizer=SISQOAdam, lr=1e-2, jacobian="matrix_free"))
PLAIN = Method(OURS, "SISQO-sgd", lambda task: ours(task, SISQO, task.sgd_lr))

PEERS = [
    *(
        Method("penalty", f"penalty-w{weight:g}-lr{lr:g}", partial(penalty, weight=weight, lr=lr))
        for weight in (1, 10, 100, 1e3, 1e4)
        for lr in (1e-2, 3e-3)
    ),
    *(
        Method(
            "cooper", f"cooper-w{weight:g}-dual{rate:g}", partial(augmented_lagrangian, weight=weight, dual_rate=rate)
        )
        for weight, rate in ((1, 0.1), (10, 0.01), (10, 0.1), (100, 0.01), (100, 0.1), (1e3, 0.03))
    ),
    *(
        Method("lbfgs", f"lbfgs-w{first:g}-then{second:g}", partial(adam_then_lbfgs, adam_weight=first, weight=second))
        for first, second in ((1, 10), (10, 1e3), (100, 100), (1e3, 1e4))
    ),
]

METHODS = {method.label: method for method in (*PEERS, HEADLINE, DEFAULT_RATE, *OTHER_RATES, MATRIX_FREE, PLAIN)}
