"""The training tasks. Seed torch, then construct one."""

from .advection import AdvectionWide
from .base import Task
from .classifiers import ClassShares, Orthogonal
from .convection import Convection
from .expected import Calibrated, FairIncome, RecallFloor, Successor
from .forward import SolveBeam, SolveBurgers, SolveConvection, SolveKleinGordon, SolveKovasznay, SolvePoisson
from .limited import Distance, Monotone, Obstacle, OptionPrices, SpectralLimits
from .oscillators import Pendulum, Spring
from .poisson import PoissonBoundary, PoissonHard, PoissonWide

TASKS: dict[str, type[Task]] = {
    task.__name__: task
    for kind in (
        (Spring, Pendulum, PoissonBoundary, PoissonHard, ClassShares, Orthogonal, Convection),
        (PoissonWide, AdvectionWide),
        (SolvePoisson, SolveConvection, SolveKleinGordon, SolveKovasznay, SolveBeam, SolveBurgers),
        (Monotone, Obstacle, SpectralLimits, OptionPrices, Distance),
        (FairIncome, RecallFloor, Calibrated, Successor),
    )
    for task in kind
}

__all__ = ["TASKS", "Task", *TASKS]
