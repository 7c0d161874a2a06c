"""A step of each optimizer against one of fused Adam, on a penalty if the constraints belong to an equation."""

import gc
import math
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.cost.meters import device_bytes, now
from benchmarks.cost.problems import Problem, poisson
from benchmarks.learning.weights import KINDS, transformer
from benchmarks.networks import plain
from benchmarks.training.tasks.forward import SolvePoisson
from sisqo_torch import Constrained, SISQOAdam, SISQOGaussNewton

from .worker import Finding

LR, PENALTY_WEIGHT = 1e-3, 100.0
_WATCHED_STEPS = 10

Training = tuple[Any, Callable[[], object]]  # an optimizer, and one step of its loop


class Trial(NamedTuple):
    name: str
    build: Callable[[str, bool], Training]  # on a device; with True, the peer's
    steps: int  # that are timed, after as many that are not


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int | None
    waits: Counter[str] | None  # by line of source, in all the watched steps
    optimizer: Any


def trials(device: str, quick: bool) -> list[Trial]:
    """The sizes are those that the device can time in a few minutes."""
    if quick:
        equations, fits, encoders = [(8, 4, 2)], [(8, 16, 2)], [(64, 1, (2, 4), 2)]
    elif torch.device(device).type == "cpu":
        equations, fits, encoders = [(32, 12, 64), (128, 48, 16)], [(32, 256, 16)], [(128, 2, (16, 64), 10)]
    else:
        equations, fits = [(32, 12, 64), (128, 48, 32), (1024, 128, 16)], [(32, 256, 16), (272, 2048, 8)]
        encoders = [(384, 6, (16, 64), 50), (768, 12, (32, 512), 20)]
    found = [Trial(f"SISQOAdam, width {w}", partial(_equation, w, side), steps) for w, side, steps in equations]
    found += [Trial(f"SISQOGaussNewton, width {w}", partial(_fit, w, points), steps) for w, points, steps in fits]
    return found + [
        Trial(f"Constrained, {kind}, width {w}", partial(_weights, kind, w, layers, batch), steps)
        for w, layers, batch, steps in encoders
        for kind in KINDS
    ]


def check(trial: Trial, device: str) -> Finding:
    peer = _cost(trial, device, is_peer=True)._replace(optimizer=None)
    ours = _cost(trial, device, is_peer=False)
    report = ours.optimizer.report
    figures = {
        "parameters": sum(parameter.numel() for parameter in ours.optimizer.param_groups[0]["params"]),
        "rows": ours.optimizer.multipliers.numel(),
        "route": f"{report.jacobian}, {report.preconditioner}",
        "violation": report.violation,
        "time ratio": ours.seconds / peer.seconds,
    }
    for name, cost in (("Adam's", peer), ("own", ours)):
        figures[f"{name} ms"] = 1e3 * cost.seconds
        figures[f"{name} peak MB"] = None if cost.peak_bytes is None else round(cost.peak_bytes / 2**20)
        figures[f"{name} waits"] = None if cost.waits is None else cost.waits.total() / _WATCHED_STEPS
    figures["most waits at"] = ours.waits and ", ".join(place for place, _ in ours.waits.most_common(3))
    return Finding(figures, "" if math.isfinite(report.violation) and report.step_size else "The steps do not move.")


def _penalty(problem: Problem) -> Training:
    assert callable(rows := problem.constraint)
    penalized = problem._replace(loss=lambda: problem.loss() + PENALTY_WEIGHT * rows().square().mean())
    return (adam := torch.optim.Adam(problem.parameters, LR, fused=True)), partial(penalized.step, adam)


def _equation(width: int, side: int, device: str, is_peer: bool) -> Training:
    """Noisy data are fitted under Poisson's equation at side² nodes."""
    problem = poisson(width, side, device)
    if is_peer:
        return _penalty(problem)
    return (optimizer := SISQOAdam(problem.parameters, problem.constraint, LR)), partial(problem.step, optimizer)


def _fit(width: int, points: int, device: str, is_peer: bool) -> Training:
    """Poisson's equation is solved at fresh points, in float64."""
    task = SolvePoisson(device)
    task.net = plain(width).to(device, torch.float64)

    def residuals() -> Tensor:
        return task.residual(task.sample(points))

    if is_peer:
        return _penalty(Problem(list(task.net.parameters()), task.constraints, lambda: residuals().square().mean()))
    return (optimizer := SISQOGaussNewton(task.net.parameters(), task.constraints)), partial(optimizer.step, residuals)


def _weights(kind: str, width: int, layers: int, batch: tuple[int, int], device: str, is_peer: bool) -> Training:
    problem = transformer(kind, width, layers, batch, device)
    adamw = torch.optim.AdamW(problem.parameters, LR / 10, fused=True)
    return (optimizer := adamw if is_peer else Constrained(adamw, problem.constraint)), partial(problem.step, optimizer)


def _cost(trial: Trial, device: str, is_peer: bool) -> Cost:
    """The peak covers the whole run, with the model and the first step's derivative check."""
    is_cuda = torch.device(device).type == "cuda"
    if is_cuda:
        gc.collect()
        torch.cuda.reset_peak_memory_stats(device)
    before = device_bytes(device) if is_cuda else 0
    torch.manual_seed(0)
    optimizer, step = trial.build(device, is_peer)
    for _ in range(trial.steps):
        step()
    start = now(device)
    for _ in range(trial.steps):
        step()
    seconds = (now(device) - start) / trial.steps
    if not is_cuda:
        return Cost(seconds, None, None, optimizer)
    return Cost(seconds, device_bytes(device, peak=True) - before, waits(step), optimizer)


def waits(step: Callable[[], object]) -> Counter[str]:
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
