"""The peers for limits on an expectation. Like this library, they take the loss and the limits from two batches."""

import cooper
import torch

from ..tasks.expected import Expected
from .base import Step, decay


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Expected) -> None:
        super().__init__()
        self.task = task
        multiplier = cooper.multipliers.DenseMultiplier(len(task.constraints()), device=task.device)
        self.limits = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self) -> cooper.CMPState:
        observed = {self.limits: cooper.ConstraintState(violation=self.task.excess(self.task.draw()))}
        return cooper.CMPState(loss=self.task.loss(), observed_constraints=observed)


def descent_ascent(task: Expected, lr: float, dual_rate: float, proportional: float = 0.0) -> Step:
    """With a `proportional` gain, the multipliers follow νPI."""
    problem = CooperProblem(task)
    primal, multipliers = torch.optim.Adam(task.net.parameters(), lr, fused=True), problem.dual_parameters()
    dual = (
        cooper.optim.nuPI(multipliers, dual_rate, Kp=torch.tensor(proportional), ema_nu=0.9, maximize=True)
        if proportional
        else torch.optim.SGD(multipliers, dual_rate, maximize=True)
    )
    optimizer = cooper.optim.SimultaneousOptimizer(problem, primal, dual)

    def step(progress: float) -> None:
        decay(primal, lr, progress)
        optimizer.roll()

    return step
