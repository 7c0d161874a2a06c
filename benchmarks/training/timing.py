"""Train one method on one task for a fixed amount of CPU time."""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .methods import Method
from .tasks import Task

SAMPLES = 25


class Sample(NamedTuple):
    time: float
    error: float
    violation: float


@dataclass(frozen=True)
class Run:
    steps: int
    history: list[Sample]

    @property
    def error(self) -> float:
        return self.history[-1].error

    @property
    def violation(self) -> float:
        return self.history[-1].violation


def measure(task: Task, elapsed: float) -> Sample:
    error, violation = task.error(), task.violation()
    if not math.isfinite(error + violation):
        return Sample(elapsed, math.inf, math.inf)  # unlike NaN, this ranks a diverged run last
    return Sample(elapsed, error, violation)


def train(task_type: type[Task], method: Method, seed: int, seconds: float | None = None, device: str = "cpu") -> Run:
    """Charge the method for its set-up and its steps, but not for imports or for being measured."""
    torch.set_num_threads(1)
    budget = task_type.seconds if seconds is None else seconds

    rehearsal = method.start(task_type(device))
    for progress in (0.0, 0.0, 0.9):  # the late step reaches a second phase, where there is one
        rehearsal(progress)

    torch.manual_seed(seed)
    task = task_type(device)
    history = [measure(task, 0.0)]
    origin = time.process_time()
    step = method.start(task)
    steps, elapsed = 0, 0.0
    while elapsed < budget:
        try:
            step(elapsed / budget)
        except torch.linalg.LinAlgError:  # where a task's decomposition fails, the run has diverged
            return Run(steps, [*history, Sample(elapsed, math.inf, math.inf)])
        steps += 1
        if task.device.type != "cpu":
            torch.accelerator.synchronize(task.device)
        elapsed = time.process_time() - origin
        if elapsed >= budget * min(len(history) / SAMPLES, 1):
            history.append(measure(task, elapsed))
            origin = time.process_time() - elapsed
    return Run(steps, history)
