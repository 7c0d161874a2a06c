"""The peers for fixed constraints. Each block of rows has a weight of its own, on its mean squared violation."""

from collections.abc import Callable, Iterable

import cooper
import torch
from torch import Tensor

from benchmarks.tuning import Axis

from ..tasks import Task
from .base import RATE, Step, decay, descend, soap_optimizer

ADAM_SHARE = 0.3  # of the budget, before L-BFGS takes over
_WEIGHT = Axis(100.0, 10, other_start=0.1)


def weights(task: Task, weight: float) -> dict[str, float]:
    return {f"weight{index}": weight for index in range(len(task.blocks()))}


def axes(task: Task, **more: Axis) -> dict[str, Axis]:
    return dict.fromkeys(weights(task, 0.0), _WEIGHT) | more | {"lr": Axis(1e-2, RATE)}


def _penalized(task: Task, loss: Callable[[], Tensor], weights: Iterable[float]) -> Callable[[], Tensor]:
    return lambda: loss() + sum(w * rows.square().mean() for w, rows in zip(weights, task.violations(), strict=True))


def adam(task: Task, lr: float, **weights: float) -> Step:
    optimizer = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    return descend(optimizer, lr, _penalized(task, task.loss, weights.values()))


def soap(task: Task, lr: float, **weights: float) -> Step:
    return descend(soap_optimizer(task.net.parameters(), lr), lr, _penalized(task, task.loss, weights.values()))


def _lbfgs(task: Task, weights: list[float]) -> Step:
    """In float64, on the full loss. Its line search stands in for a schedule."""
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
    objective = _penalized(task, task.full_loss, weights)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := 1e6 * objective()).backward()  # torch drops curvature pairs below an absolute threshold
        return value.detach()

    return lambda _: optimizer.step(closure)


def adam_then_lbfgs(task: Task, lr: float, rise: float, **weights: float) -> Step:
    """The usual recipe for physics-informed networks. The weights `rise` by that factor at the change."""
    rough, polish = adam(task, lr, **weights), None

    def step(progress: float) -> None:
        nonlocal polish
        if progress < ADAM_SHARE:
            rough(progress / ADAM_SHARE)
        else:
            polish = polish or _lbfgs(task, [rise * weight for weight in weights.values()])
            polish(progress)

    return step


class _CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Task, weights: Iterable[float]) -> None:
        super().__init__()
        self.task, self.blocks, self.coefficients = task, list[cooper.Constraint](), list[float]()
        for index, (weight, (rows, is_limit)) in enumerate(zip(weights, task.blocks(), strict=True)):
            self.coefficients.append(2 * weight / len(rows))
            constraint = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY if is_limit else cooper.ConstraintType.EQUALITY,
                cooper.formulations.AugmentedLagrangian,
                cooper.multipliers.DenseMultiplier(len(rows)),
                cooper.penalty_coefficients.DensePenaltyCoefficient(torch.full((len(rows),), self.coefficients[-1])),
            )
            setattr(self, f"block{index}", constraint)
            self.blocks.append(constraint)

    def compute_cmp_state(self) -> cooper.CMPState:
        states = (cooper.ConstraintState(violation=rows) for rows, _ in self.task.blocks())
        return cooper.CMPState(loss=self.task.loss(), observed_constraints=dict(zip(self.blocks, states, strict=True)))


def augmented_lagrangian(task: Task, lr: float, dual_rate: float, **weights: float) -> Step:
    """Cooper's. A dual rate of 1 is the textbook update of the multipliers."""
    problem = _CooperProblem(task, weights.values())
    groups = [
        {"params": multipliers, "lr": dual_rate * coefficient}
        for multipliers, coefficient in zip(problem.dual_parameters(), problem.coefficients, strict=True)
    ]
    primal, dual = torch.optim.Adam(task.net.parameters(), lr, fused=True), torch.optim.SGD(groups, maximize=True)
    # Dual first: this order of alternation evaluates the constraints once per step, the other twice.
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)

    def step(progress: float) -> None:
        decay(primal, lr, progress)  # decaying the dual rate too left larger errors
        optimizer.roll()

    return step
