"""The paper's measures of a run (its section 4.4)."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.paper.problems.base import Problem

FEASIBILITY_TOLERANCE = 1e-6
STATIONARITY_TOLERANCE = 1e-2
MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class Outcome:
    """The errors at the iterate that a run reports, and what the whole run cost."""

    feasibility: float
    stationarity: float
    objective: float
    status: str  # Why the run ended.
    iterations: int
    seconds: float
    krylov_iterations: int = 0
    jacobian_products: int = 0
    gradients: int = 0
    merit_parameter: float | None = None
    step_size: float | None = None  # The last one.

    @property
    def kkt_error(self) -> float:
        return max(self.feasibility, self.stationarity)

    @property
    def solved(self) -> bool:
        """Whether the reported iterate meets the stopping test."""
        return self.feasibility <= FEASIBILITY_TOLERANCE and self.stationarity <= STATIONARITY_TOLERANCE


class Run(NamedTuple):
    problem: str
    method: str
    noise: float
    seed: int


Results = dict[Run, Outcome]


def select(results: Results, problems: Collection[str], method: str, noise: float) -> list[Outcome]:
    """The outcomes of one method at one noise level, over these problems and all seeds."""
    return [
        outcome
        for run, outcome in results.items()
        if run.problem in problems and run.method == method and run.noise == noise
    ]


def measure(problem: Problem, x: Tensor) -> tuple[float, float, float]:
    """The first three fields of an ``Outcome`` at ``x``."""
    return problem.feasibility(x), problem.stationarity(x), problem.objective(x).item()


class Incumbent:
    """The iterate to report: the last feasible one, or failing that the most feasible. Takes batches of runs."""

    def __init__(self, start: Tensor) -> None:
        self.x = start.detach().clone()
        self._bar = start.new_full(start.shape[:-1], torch.inf)

    def offer(self, x: Tensor, feasibility: Tensor) -> None:
        accepted = (feasibility <= self._bar) & x.isfinite().all(-1)
        self._bar = torch.where(accepted, feasibility.clamp(min=FEASIBILITY_TOLERANCE), self._bar)
        torch.where(accepted.unsqueeze(-1), x.detach(), self.x, out=self.x)
