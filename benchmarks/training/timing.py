"""Train one method on one task for a fixed amount of CPU time."""

import copy
import math
import time
import warnings
from typing import NamedTuple

import torch

from benchmarks.tuning import Setting
from sisqo_torch import ConstraintWarning

from .methods import METHODS
from .tasks import TASKS

LOOKS = 20  # at the error, along a run


class Run(NamedTuple):
    error: float  # infinite if the run diverged, which ranks it last
    violation: float
    steps: int
    least_error: float


def train(name: str, method: str, setting: Setting, seed: int, seconds: float) -> Run:
    """Charge the method for its set-up and its steps, but not for imports or for being measured."""
    torch.manual_seed(seed)
    task, start = TASKS[name](), METHODS[method].start
    with torch.random.fork_rng(devices=[]):
        rehearsal = start(copy.deepcopy(task), **dict(setting))
        for progress in (0.0, 0.9):  # the late step reaches a second phase, where there is one
            rehearsal(progress)

    origin, steps, elapsed, errors = time.process_time(), 0, 0.0, list[float]()
    step = start(task, **dict(setting))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)
        while elapsed < seconds:
            try:
                step(elapsed / seconds)
            except torch.linalg.LinAlgError:  # where a task's decomposition fails, the run has diverged
                return Run(math.inf, math.inf, steps, math.inf)
            steps, elapsed = steps + 1, time.process_time() - origin
            if elapsed >= seconds * min((len(errors) + 1) / LOOKS, 1):
                errors.append(task.error())
                origin = time.process_time() - elapsed
    if not math.isfinite(errors[-1] + (violation := task.violation())):
        return Run(math.inf, math.inf, steps, math.inf)
    return Run(errors[-1], violation, steps, min(errors))
