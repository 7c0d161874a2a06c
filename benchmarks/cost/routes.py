"""What `jacobian="matrix_free"` gives up in accuracy: both routes for the same number of steps."""

from statistics import median
from typing import Literal

import torch

from benchmarks.training.contests import SEEDS
from benchmarks.training.methods.base import descend
from benchmarks.training.tasks import TASKS
from sisqo_torch import SISQOAdam

from .report import Figure, Section

STEPS = {"Spring": 1000, "Pendulum": 1000, "PoissonHard": 600, "Convection": 2500}
QUICK_STEPS = 3


def error_after(name: str, jacobian: Literal["dense", "matrix_free"], steps: int, seed: int, device: str) -> float:
    torch.manual_seed(seed)
    task = TASKS[name](device)
    step = descend(SISQOAdam(task.net.parameters(), task.constraints, task.lr, jacobian=jacobian), task.lr, task.loss)
    for index in range(steps):
        step(index / steps)
    return task.error()


def run(device: str, quick: bool) -> Section:
    rows, figures = [], []
    for name, planned in STEPS.items():
        steps = QUICK_STEPS if quick else planned
        dense = median(error_after(name, "dense", steps, seed, device) for seed in SEEDS)
        free = median(error_after(name, "matrix_free", steps, seed, device) for seed in SEEDS)
        rows.append([name, steps, f"{dense:.1e}", f"{free:.1e}"])
        figures.append(Figure(f"{name}: matrix-free error over dense", free / dense))
    return Section(
        "The two routes",
        "Errors of `SISQOAdam` at lr = 1e-2 with cosine decay, as medians of three seeds.",
        ["task", "steps", "dense", "matrix-free"],
        rows,
        figures,
    )
