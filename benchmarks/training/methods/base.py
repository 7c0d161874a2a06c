"""What a method is, and the schedule that all of them share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..tasks import Task

Step = Callable[[float], None]  # one update, given the fraction of the time budget already spent
Suits = Callable[[type[Task]], bool]

OURS = "ours"


def of_kind(*kinds: str) -> Suits:
    return lambda task: task.kind in kinds


@dataclass(frozen=True)
class Method:
    family: str
    label: str  # names the cached runs, so it spells out the settings that vary
    start: Callable[[Any], Step]
    suits: Suits


def grid(family: str, start: Callable[..., Step], suits: Suits, names: str, settings: Any) -> list[Method]:
    """One method for each tuple of `settings`, which are `start`'s arguments after the task."""

    def method(values: tuple[float, ...]) -> Method:
        label = "-".join([family, *(f"{name}{value:g}" for name, value in zip(names.split(), values, strict=True))])
        return Method(family, label, lambda task: start(task, *values), suits)

    return [method(values) for values in settings]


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
