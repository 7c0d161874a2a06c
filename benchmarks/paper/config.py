"""Which runs make up an experiment."""

from dataclasses import dataclass

from benchmarks.paper.outcome import MAX_ITERATIONS
from benchmarks.paper.problems.base import Problem
from benchmarks.paper.problems.control import CONTROL, PAPER_GRID
from benchmarks.paper.problems.cutest import CUTEST, CutestProblem

PROBLEMS = (*CUTEST, *CONTROL)
PAPER_METHODS = ("SISQO", "SISQO_exact", "Subgrad")
METHODS = (*PAPER_METHODS, "SISQO_measured", "robust", "IPOPT")


@dataclass(frozen=True)
class Config:
    """The defaults are the paper's protocol."""

    problems: tuple[str, ...] = PROBLEMS
    methods: tuple[str, ...] = METHODS
    noise: tuple[float, ...] = (1e-4, 1e-2, 1e-1)
    seeds: int = 5
    grid: int = PAPER_GRID
    small: bool = False  # Shrinks the CUTEst problems to about 20 variables.
    max_iterations: int = MAX_ITERATIONS
    max_krylov: int | None = None
    device: str = "cpu"

    def size(self, name: str) -> int:
        if name in CONTROL:
            return self.grid
        return CUTEST[name].quick_size if self.small else CUTEST[name].size

    def problem(self, name: str, noise: float) -> Problem:
        if name in CONTROL:
            return CONTROL[name](self.grid, noise, self.device)
        return CutestProblem(name, self.size(name), noise, self.device)


QUICK = Config(noise=(1e-2,), seeds=1, grid=7, small=True, max_iterations=50, max_krylov=1000)
