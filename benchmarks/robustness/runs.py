"""One run of `SISQOAdam` with its defaults, under a schedule that people use."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer, lr_scheduler

from sisqo_torch import ConstraintWarning, SISQOAdam

from .problems import PROBLEMS

SCHEDULES: dict[str, Callable[[Optimizer, float, int], Any]] = {
    "cosine": lambda optimizer, lr, steps: lr_scheduler.CosineAnnealingLR(optimizer, steps),
    "halving": lambda optimizer, lr, steps: lr_scheduler.StepLR(optimizer, 190, 0.5),
    "plateau": lambda optimizer, lr, steps: lr_scheduler.ReduceLROnPlateau(optimizer, patience=100),
    "one-cycle": lambda optimizer, lr, steps: lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps),
    "constant": lambda optimizer, lr, steps: lr_scheduler.LambdaLR(optimizer, lambda _: 1.0),
}


class Setting(NamedTuple):
    problem: str
    lr: float
    schedule: str
    steps: int
    seed: int
    redrawn: bool = False  # the nodes, at every step


class Outcome(NamedTuple):
    error: float
    violation: float
    warning: str  # the start of the first one, if any


def run(setting: Setting, watch: Callable[..., None] = lambda *_: None) -> Outcome:
    torch.set_num_threads(1)
    torch.manual_seed(setting.seed)
    task = PROBLEMS[setting.problem]()
    optimizer = SISQOAdam(task.net.parameters(), task.constraints, lr=setting.lr)
    scheduler = SCHEDULES[setting.schedule](optimizer, setting.lr, setting.steps)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
        for _ in range(setting.steps):
            if setting.redrawn:
                task.nodes[1:].uniform_()  # the first carries the initial conditions, where there are any
            optimizer.zero_grad()
            loss = task.loss()
            loss.backward()
            optimizer.step()
            scheduler.step(*([loss.item()] if setting.schedule == "plateau" else []))
            watch(task, optimizer)
    said = (str(warning.message).partition(":")[0] for warning in caught if warning.category is ConstraintWarning)
    return Outcome(task.error(), task.violation(), next(said, ""))
