"""Each method wraps Adam, and returns a function that takes one step on a task's next batch."""

from collections.abc import Callable

import cooper
import torch
from torch.optim import Optimizer

from sisqo_torch import Constrained, ObservedConstraint

from .tasks import Task

Step = Callable[[], object]
PROPORTIONAL_GAINS = (0.0, 10.0)


def ours(task: Task, adam: Optimizer) -> Step:
    rule = ObservedConstraint(*task.limits, size=task.size)
    optimizer = Constrained(adam, rule)

    def step() -> None:
        optimizer.zero_grad()
        loss, values, index = task.batch()
        (loss + rule(values, index)).backward()
        optimizer.step()

    return step


class _Problem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task, self.signs = task, torch.tensor([1.0] if task.limits[0] is None else [1.0, -1.0])[:, None]
        self.bounds = torch.tensor([task.limits[1], task.limits[0] or 0.0])[: len(self.signs), None]
        with torch.random.fork_rng():
            rows = len(self.signs) * (task.size or task.batch().values.numel())
        kind = cooper.multipliers.IndexedMultiplier if task.size else cooper.multipliers.DenseMultiplier
        self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=kind(rows))

    def compute_cmp_state(self) -> cooper.CMPState:
        loss, values, index = self.task.batch()
        if index is not None:
            index = torch.cat([index + side * (self.task.size or 0) for side in range(len(self.signs))])
        excess = (self.signs * (values.reshape(1, -1) - self.bounds)).flatten().nan_to_num(0.0)
        state = cooper.ConstraintState(violation=excess, constraint_features=index)
        return cooper.CMPState(loss=loss, observed_constraints={self.limits: state})


def descent_ascent(task: Task, adam: Optimizer, dual_rate: float, proportional: float) -> Step:
    """Cooper's. With a `proportional` gain, the multipliers follow νPI."""
    problem = _Problem(task)
    multipliers = problem.dual_parameters()
    dual = (
        cooper.optim.nuPI(multipliers, dual_rate, Kp=torch.tensor(proportional), ema_nu=0.9, maximize=True)
        if proportional
        else torch.optim.SGD(multipliers, dual_rate, maximize=True)
    )
    return cooper.optim.SimultaneousOptimizer(problem, adam, dual).roll
