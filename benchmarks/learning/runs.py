"""One run of a fixed number of steps under a cosine decay, and the choice among a peer's settings."""

import math
import time
import warnings
from statistics import median
from typing import NamedTuple

import torch

from sisqo_torch import ConstraintWarning

from .methods import Method, peers
from .tasks import Task

TUNING_SEED = 0
_NOISE_BATCHES = 50
_AVERAGED = (
    100  # batches behind a standard error, which is as many as the estimate of `Constrained` ends with, or fewer
)


class Outcome(NamedTuple):
    quality: float
    excess: float  # the largest, over the limits
    allowed: float  # 2% of the limit, or two standard errors if that is more
    milliseconds: float
    warned: bool

    @property
    def is_met(self) -> bool:
        return self.excess <= self.allowed


def run(kind: type[Task], method: Method, seed: int, steps: int | None = None) -> Outcome:
    torch.manual_seed(seed)
    task, steps = kind(), steps or kind.steps
    adam = torch.optim.Adam(task.groups(), fused=True)
    step, peaks = method(task, adam), [group["lr"] for group in adam.param_groups]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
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
    warned = any(warning.category is ConstraintWarning for warning in caught)
    return Outcome(quality, excess.max().item(), allowed, milliseconds, warned)


def _standard_error(task: Task, row: int) -> float:
    if task.size:
        return 0.0
    values = torch.stack([task.batch().values.flatten()[row] for _ in range(_NOISE_BATCHES)])
    return values[values.isfinite()].std().item() / _AVERAGED**0.5


def tuned(kind: type[Task], steps: int | None = None) -> str:
    """The setting of best quality among those that meet the limits, or else the one that comes nearest."""
    trials = {name: run(kind, method, TUNING_SEED, steps) for name, method in peers(kind).items()}
    return min(trials, key=lambda name: (0, each.quality) if (each := trials[name]).is_met else (1, each.excess))


def medians(outcomes: list[Outcome]) -> Outcome:
    return Outcome._make(map(median, zip(*outcomes, strict=True)))
