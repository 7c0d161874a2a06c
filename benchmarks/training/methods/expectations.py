"""Methods for constraints on an expectation. The peers take the loss and the constraints from separate batches too."""

from itertools import product

import cooper
import torch

import sisqo_torch

from ..tasks.expected import Expected
from .base import OURS, Method, Step, decay, descend, grid, of_kind

LR = 3e-3


def ours(task: Expected) -> Step:
    batches = iter(task.draw, None)
    constraint = sisqo_torch.ExpectedConstraint(
        lambda _, batch: task.statistics(batch), task.net, batches, *task.limits
    )
    return descend(sisqo_torch.SISQOAdam(task.net.parameters(), constraint, lr=LR), LR, task.loss)


def wrapped(task: Expected) -> Step:
    rule = sisqo_torch.ObservedConstraint(*task.limits)
    optimizer = sisqo_torch.Constrained(torch.optim.Adam(task.net.parameters(), LR, fused=True), rule)
    return descend(optimizer, LR, lambda: task.loss() + rule(task.statistics(task.draw())))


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


def human_compatible(task: Expected, lr: float, dual_rate: float, penalty: float) -> Step:
    """The augmented Lagrangian of `humancompatible-train`."""
    from humancompatible.train.dual_optim import ALM

    dual = ALM(len(task.constraints()), dual_rate, penalty=penalty, is_ineq=True, device=task.device)
    primal = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    return descend(primal, lr, lambda: dual.forward_update(task.loss(), task.excess(task.draw())))


SUITS, RATES = of_kind("expectations"), (1e-3, LR)
METHODS = [
    *grid("ascent", descent_ascent, SUITS, "lr dual", product(RATES, (0.003, 0.03, 0.3))),
    *grid("nupi", descent_ascent, SUITS, "lr dual kp", product(RATES, (0.01, 0.1), (10,))),
    *grid("humancompatible", human_compatible, SUITS, "lr dual rho", product(RATES, (0.01, 0.1), (1,))),
    Method(OURS, "SISQOAdam-expected", ours, SUITS),
    Method(OURS, "Constrained-observed", wrapped, SUITS),
]
