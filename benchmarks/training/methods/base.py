"""What a method is, and the schedule that all of them share."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from benchmarks.tuning import Axis

Step = Callable[[float], object]  # one update, given the fraction of the time budget already spent
RATE = 10**0.5  # between the learning rates that are tried


class Method(NamedTuple):
    start: Callable[..., Step]  # from a task, and a value for each axis
    axes: Callable[[Any], dict[str, Axis]] | None = None  # of a peer's settings on a task; this library has one


def soap_optimizer(parameters: Iterable[Tensor], lr: float) -> Optimizer:
    import torchzero

    return torchzero.Optimizer(parameters, torchzero.m.SOAP(), torchzero.m.LR(lr))


def decay(optimizer: Optimizer, lr: float, progress: float) -> None:
    """Apply the cosine schedule."""
    for group in optimizer.param_groups:
        group["lr"] = lr * (0.001 + 0.999 * (1 + math.cos(math.pi * progress)) / 2)


def descend(optimizer: Optimizer, lr: float, objective: Callable[[], Tensor]) -> Step:
    def step(progress: float) -> None:
        decay(optimizer, lr, progress)
        optimizer.zero_grad()
        objective().backward()
        optimizer.step()

    return step
