"""The training tasks. Seed torch, then construct one."""

from .advection import AdvectionWide
from .base import Task
from .classifiers import ClassShares, Orthogonal
from .convection import Convection
from .oscillators import Pendulum, Spring
from .poisson import PoissonBoundary, PoissonHard, PoissonWide

TASKS: dict[str, type[Task]] = {
    "Spring": Spring,
    "Pendulum": Pendulum,
    "PoissonBoundary": PoissonBoundary,
    "PoissonHard": PoissonHard,
    "ClassShares": ClassShares,
    "Orthogonal": Orthogonal,
    "Convection": Convection,
    "PoissonWide": PoissonWide,
    "AdvectionWide": AdvectionWide,
}

__all__ = ["TASKS", "Task", *TASKS]
