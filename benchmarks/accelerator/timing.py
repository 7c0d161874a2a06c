"""A step of `SISQOAdam` against one of fused Adam on a penalty, with Poisson's equation as the constraint."""

import gc
import math
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from benchmarks.cost.meters import device_bytes, now
from benchmarks.cost.problems import Problem, poisson
from sisqo_torch import SISQOAdam

from .worker import Finding

LR, PENALTY_WEIGHT = 1e-3, 100.0
_WATCHED_STEPS = 4


class Size(NamedTuple):
    name: str
    width: int  # of each of three hidden layers
    side: int  # of the square grid of nodes
    steps: int  # that are timed, after as many that are not


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int | None
    waits: Counter[str] | None  # by line of source, in all the watched steps
    optimizer: Any


def sizes(device: str, quick: bool) -> list[Size]:
    if quick:
        return [Size("small", 4, 2, 2), Size("medium", 8, 4, 2), Size("large", 16, 6, 2)]
    if torch.device(device).type == "cpu":
        return [Size("small", 32, 12, 64), Size("medium", 64, 24, 32), Size("large", 128, 48, 16)]
    return [Size("small", 32, 12, 64), Size("medium", 128, 48, 32), Size("large", 1024, 128, 16)]


def check(size: Size, device: str) -> Finding:
    peer, ours = (_cost(method, size, device) for method in (_penalty, _constrained))
    report = ours.optimizer.report
    figures = {
        "parameters": sum(parameter.numel() for parameter in ours.optimizer.param_groups[0]["params"]),
        "rows": ours.optimizer.multipliers.numel(),
        "route": f"{report.jacobian}, {report.preconditioner}",
        "time ratio": ours.seconds / peer.seconds,
    }
    for name, cost in (("penalty", peer), ("SISQOAdam", ours)):
        figures[f"{name} ms"] = 1e3 * cost.seconds
        figures[f"{name} peak MB"] = None if cost.peak_bytes is None else round(cost.peak_bytes / 2**20)
        figures[f"{name} waits"] = None if cost.waits is None else cost.waits.total() / _WATCHED_STEPS
    figures["most waits at"] = ours.waits and ", ".join(place for place, _ in ours.waits.most_common(3))
    return Finding(figures, "" if math.isfinite(report.violation) and report.step_size else "The steps do not move.")


def _penalty(problem: Problem) -> tuple[Any, Problem]:
    assert callable(rows := problem.constraint)
    penalized = problem._replace(loss=lambda: problem.loss() + PENALTY_WEIGHT * rows().square().mean())
    return torch.optim.Adam(problem.parameters, LR, fused=True), penalized


def _constrained(problem: Problem) -> tuple[Any, Problem]:
    return SISQOAdam(problem.parameters, problem.constraint, LR), problem


def _cost(method: Callable[[Problem], tuple[Any, Problem]], size: Size, device: str) -> Cost:
    """The peak covers the whole run, with the model and the first step's derivative check."""
    is_cuda = torch.device(device).type == "cuda"
    if is_cuda:
        gc.collect()
        torch.cuda.reset_peak_memory_stats(device)
    before = device_bytes(device) if is_cuda else 0
    optimizer, problem = method(poisson(size.width, size.side, device))
    for _ in range(size.steps):
        problem.step(optimizer)
    start = now(device)
    for _ in range(size.steps):
        problem.step(optimizer)
    seconds = (now(device) - start) / size.steps
    if not is_cuda:
        return Cost(seconds, None, None, optimizer)
    return Cost(seconds, device_bytes(device, peak=True) - before, waits(lambda: problem.step(optimizer)), optimizer)


def waits(step: Callable[[], None]) -> Counter[str]:
    """Count the operations that CUDA's debug mode calls synchronizing, which misses those inside its libraries."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            for _ in range(_WATCHED_STEPS):
                step()
        finally:
            torch.cuda.set_sync_debug_mode("default")
    found = (each for each in caught if "called a synchronizing CUDA operation" in str(each.message))
    return Counter(f"{Path(each.filename).name}:{each.lineno}" for each in found)
