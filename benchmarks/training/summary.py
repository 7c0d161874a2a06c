"""Gather the stored runs of a task into medians over seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import torch

from .methods import METHODS, PEER_FAMILIES, Method
from .runner import tuned
from .store import Store
from .tasks import TASKS
from .timing import Run


@dataclass(frozen=True)
class Row:
    method: Method
    runs: list[Run]  # one per finished seed, never empty

    @property
    def error(self) -> float:
        return median(run.error for run in self.runs)

    @property
    def violation(self) -> float:
        return median(run.violation for run in self.runs)

    @property
    def worst_error(self) -> float:
        return max(run.error for run in self.runs)

    @property
    def steps(self) -> float:
        return median(run.steps for run in self.runs)


@dataclass(frozen=True)
class Summary:
    task: str
    seconds: float
    rows: list[Row]
    finalists: list[Method]
    noise_floor: float | None


def median_noise_floor(task: str, seeds: Sequence[int]) -> float | None:
    floors = []
    for seed in seeds:
        torch.manual_seed(seed)  # the data that this seed's runs saw
        floor = TASKS[task]().noise_floor()
        if floor is None:
            return None
        floors.append(floor)
    return median(floors)


def summarize(store: Store, task: str, seeds: Sequence[int]) -> Summary:
    rows = [
        Row(method, runs)
        for method in METHODS.values()
        if (runs := [run for seed in seeds if (run := store.load(task, method, seed))])
    ]
    finalists = [method for family in PEER_FAMILIES for method in tuned(store, task, family)]
    return Summary(task, store.budget(task), rows, finalists, median_noise_floor(task, seeds))
