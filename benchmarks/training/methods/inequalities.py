"""Methods for tasks with inequalities."""

from itertools import product

import cooper
import torch

from sisqo_torch import Constrained, Constraint, SISQOAdam

from ..tasks.limited import Limited
from .base import OURS, Method, Step, decay, descend, grid, of_kind


def ours(task: Limited, lr: float = 2e-2) -> Step:
    equalities = [task.constraints] if len(task.constraints()) else []
    optimizer = SISQOAdam(task.net.parameters(), [Constraint(task.excess, upper=0.0), *equalities], lr=lr)
    return descend(optimizer, lr, task.loss)


def wrapped(task: Limited, lr: float = 1e-2) -> Step:
    equalities = [task.constraints] if len(task.constraints()) else []
    adam = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    return descend(Constrained(adam, [Constraint(task.excess, upper=0.0), *equalities]), lr, task.loss)


def hinge_penalty(task: Limited, weight: float, lr: float) -> Step:
    def objective() -> torch.Tensor:
        return task.loss() + weight * torch.cat([task.constraints(), task.excess().relu()]).square().mean()

    return descend(torch.optim.Adam(task.net.parameters(), lr, fused=True), lr, objective)


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, task: Limited, weight: float) -> None:
        super().__init__()
        kinds = {cooper.ConstraintType.INEQUALITY: task.excess, cooper.ConstraintType.EQUALITY: task.constraints}
        sizes = {kind: len(function()) for kind, function in kinds.items()}
        self.task, self.coefficient, self.functions = task, 2 * weight / sum(sizes.values()), {}
        for kind in filter(sizes.get, kinds):
            coefficients = torch.full((sizes[kind],), self.coefficient, device=task.device)
            constraint = cooper.Constraint(
                kind,
                cooper.formulations.AugmentedLagrangian,
                cooper.multipliers.DenseMultiplier(sizes[kind], device=task.device),
                cooper.penalty_coefficients.DensePenaltyCoefficient(coefficients),
            )
            setattr(self, kind.name, constraint)
            self.functions[constraint] = kinds[kind]

    def compute_cmp_state(self) -> cooper.CMPState:
        observed = {key: cooper.ConstraintState(violation=function()) for key, function in self.functions.items()}
        return cooper.CMPState(loss=self.task.loss(), observed_constraints=observed)


def augmented_lagrangian(task: Limited, weight: float, dual_rate: float, lr: float) -> Step:
    problem = CooperProblem(task, weight)
    primal = torch.optim.Adam(task.net.parameters(), lr, fused=True)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_rate * problem.coefficient, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)

    def step(progress: float) -> None:
        decay(primal, lr, progress)
        optimizer.roll()

    return step


SUITS = of_kind("inequalities")
_WEIGHTS = (1, 10, 100, 1e3)
METHODS = [
    *grid("hinge", hinge_penalty, SUITS, "w lr", product((10, 100, 1e3, 1e4, 1e5), (2e-2, 1e-2, 3e-3))),
    *grid("cooper-limits", augmented_lagrangian, SUITS, "w dual lr", product(_WEIGHTS, (0.01, 0.1), (2e-2, 1e-2))),
    Method(OURS, "SISQOAdam-limits", ours, SUITS),
    Method(OURS, "Constrained-limits", wrapped, SUITS),
]
