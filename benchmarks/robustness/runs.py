"""One run of `SISQOAdam` with its defaults, under a schedule that people use."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer, lr_scheduler

from sisqo_torch import ConstraintWarning, SISQOAdam

from .problems import PROBLEMS, Problem

RIGHT = 0.05  # a relative error
WEIGHTS = (0.1, 1.0, 10.0, 100.0)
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
    penalty_error: float | None = None  # measured only if `error` is not right


def run(setting: Setting) -> Outcome:
    task = _task(setting)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
        _train(task, SISQOAdam(task.net.parameters(), task.constraints, lr=setting.lr), setting, 0.0)
    said = (str(warning.message).partition(":")[0] for warning in caught if warning.category is ConstraintWarning)
    return Outcome(task.error(), task.violation(), next(said, ""))


def run_with_peer(*fields: Any) -> Outcome:
    """They are those of a `Setting`."""
    outcome = run(setting := Setting(*fields))
    return outcome if outcome.error <= RIGHT else outcome._replace(penalty_error=penalty_error(setting))


def penalty_error(setting: Setting) -> float:
    """The least error of Adam on loss + weight · mean(c²), with the same seed, rate and schedule."""
    errors = []
    for weight in WEIGHTS:
        task = _task(setting)
        _train(task, torch.optim.Adam(task.net.parameters(), setting.lr, fused=True), setting, weight)
        errors.append(task.error())
    return min(errors)


def _task(setting: Setting) -> Problem:
    torch.set_num_threads(1)
    torch.manual_seed(setting.seed)
    return PROBLEMS[setting.problem]()


def _train(task: Problem, optimizer: Optimizer, setting: Setting, weight: float) -> None:
    scheduler = SCHEDULES[setting.schedule](optimizer, setting.lr, setting.steps)
    for _ in range(setting.steps):
        if setting.redrawn:
            task.nodes[1:].uniform_()  # the first carries the initial conditions, where there are any
        optimizer.zero_grad()
        loss = task.loss() + (weight and weight * task.constraints().square().mean())
        loss.backward()
        optimizer.step()
        scheduler.step(*([loss.item()] if setting.schedule == "plateau" else []))
