"""The training tasks. Seed torch, then construct one."""

from .advection import AdvectionWide
from .base import Task
from .classifiers import Orthogonal
from .convection import Convection
from .expected import RecallFloor, Successor
from .forward import Burgers, SolveBeam, SolveConvection, SolveKleinGordon, SolveKovasznay, SolvePoisson
from .limited import Distance, Monotone, Obstacle, SpectralLimits
from .oscillators import Pendulum, Spring
from .poisson import PoissonHard
from .sharp import AllenCahn, Front, Peak, Solitons

TASKS: dict[str, type[Task]] = {
    task.__name__: task
    for kind in (
        (Spring, Pendulum, PoissonHard, Convection, AdvectionWide),
        (SolvePoisson, SolveConvection, SolveKleinGordon, SolveKovasznay, SolveBeam),
        (Burgers, AllenCahn, Solitons, Peak, Front),
        (Orthogonal, SpectralLimits, Monotone, Distance, Obstacle, RecallFloor, Successor),
    )
    for task in kind
}

__all__ = ["TASKS", "Task", *TASKS]
