"""One run of a fixed number of steps under a cosine decay."""

import math
import time
import warnings
from typing import NamedTuple

import torch

from benchmarks.tuning import Setting
from sisqo_torch import ConstraintWarning

from .methods import descent_ascent, ours
from .tasks import TASKS, Task

_NOISE_BATCHES = 50
_AVERAGED = 100  # batches behind a standard error; the estimate of `Constrained` ends with as many, or more


class Outcome(NamedTuple):
    quality: float
    excess: float  # the largest, over the limits
    allowed: float  # 2% of the limit, or two standard errors if that is more
    milliseconds: float

    @property
    def is_met(self) -> bool:
        return self.excess <= self.allowed


def run(name: str, given: Setting, seed: int, steps: int | None = None) -> Outcome:
    """With Cooper if a dual rate is `given`, and otherwise with `Constrained`."""
    torch.manual_seed(seed)
    task, steps, setting = TASKS[name](), steps or TASKS[name].steps, dict(given)
    adam, factor = torch.optim.Adam(task.groups(), fused=True), setting.pop("lr_factor", 1.0)
    step = descent_ascent(task, adam, **setting) if setting else ours(task, adam)
    peaks = [factor * group["lr"] for group in adam.param_groups]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)
        start = time.process_time()
        for index in range(steps):
            for group, peak in zip(adam.param_groups, peaks, strict=True):
                group["lr"] = peak * (1e-3 + (1 + math.cos(math.pi * index / steps)) / 2)
            step()
        milliseconds = 1e3 * (time.process_time() - start) / steps
    with torch.no_grad():
        (quality, values), (lower, upper) = task.result(), task.limits
        excess = (values - upper if lower is None else (values - upper).maximum(lower - values)).flatten()
        allowed = max(0.02 * abs(upper), 2 * _standard_error(task, int(excess.argmax())))
    return Outcome(quality, excess.max().nan_to_num(math.inf).item(), allowed, milliseconds)


def _standard_error(task: Task, row: int) -> float:
    if task.size:
        return 0.0
    values = torch.stack([task.batch().values.flatten()[row] for _ in range(_NOISE_BATCHES)])
    return values[values.isfinite()].std().item() / _AVERAGED**0.5
