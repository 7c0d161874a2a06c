"""What rows cost: all of a small J in backward passes, and a step as the rows grow tenfold."""

from typing import NamedTuple

import torch

from benchmarks.training.tasks import PoissonHard
from sisqo_torch import Constraint, SISQOAdam
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import ALONE

from .meters import Stopwatch, device_bytes
from .peak import return_freed_memory
from .problems import Problem, poisson
from .processes import in_fresh_processes
from .report import Figure, Section, milliseconds

SIDES, QUICK_SIDES, WIDTH, STEPS = (44, 141), (8, 16), 48, 40
METHODS = ("SISQOAdam", "penalty")


class Cost(NamedTuple):
    rows: int
    seconds: float
    peak_bytes: int


def backward_passes(device: str, rounds: int) -> float:
    """All of PoissonHard's J from a fresh graph, over one product Jᵀw on that graph."""
    torch.manual_seed(0)
    task, whole, single = PoissonHard(device), Stopwatch(device), Stopwatch(device)
    constraints, flat = ConstraintSet(task.constraints), FlatParameters(list(task.net.parameters()))
    Linearization(constraints, flat, ALONE, 0).dense()  # finds the structure, once
    for _ in range(rounds):
        here = Linearization(constraints, flat, ALONE, 0)
        here.transpose(here.c)  # the first pass over a graph is the slowest
        with single:
            here.transpose(here.c)
        with whole:
            here.dense()
    return whole.seconds / single.seconds


def _optimized(method: str, problem: Problem) -> tuple[Problem, torch.optim.Optimizer]:
    if method == "SISQOAdam":
        return problem, SISQOAdam(problem.parameters, problem.constraint, 1e-2)
    rows = problem.constraint
    assert not isinstance(rows, Constraint)
    penalized = problem._replace(loss=lambda: problem.loss() + rows().square().mean())
    return penalized, torch.optim.Adam(problem.parameters, 1e-2, fused=True)


def measure(method: str, side: int, steps: int, device: str) -> Cost:
    return_freed_memory()
    for size, count in ((8, 2), (side, steps)):  # what torch loads on first use belongs to the baseline
        baseline, watch = device_bytes(device), Stopwatch(device)
        problem, optimizer = _optimized(method, poisson(WIDTH, size, device))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, count)
        for _ in range(count):
            with watch:
                problem.step(optimizer)
            schedule.step()
    peak = device_bytes(device, peak=True) - baseline
    assert not isinstance(problem.constraint, Constraint)
    return Cost(len(problem.constraint()), watch.seconds / steps, peak)


def run(device: str, quick: bool) -> Section:
    sides, steps = (QUICK_SIDES, 3) if quick else (SIDES, STEPS)
    table, figures = [], [Figure("PoissonHard's J, in backward passes", backward_passes(device, 2 if quick else 200))]
    for method in METHODS:
        small, large = costs = [Cost(*in_fresh_processes(measure, (method, side, steps, device))[0]) for side in sides]
        table += [[method, f"{c.rows:,}", milliseconds(c.seconds), f"{c.peak_bytes / 1e6:.0f}"] for c in costs]
        figures.append(Figure(f"{method}: growth of time", large.seconds / small.seconds))
        figures.append(Figure(f"{method}: growth of memory", large.peak_bytes / max(small.peak_bytes, 1)))
    return Section(
        "Rows",
        f"`SISQOAdam` with its defaults, and Adam on a penalty, on Poisson's equation with three hidden layers of "
        f"{WIDTH}. Means over a whole run of {STEPS} steps with cosine decay. Peak memory is net of the interpreter "
        "and torch.",
        ["method", "rows", "step (ms)", "peak memory (MB)"],
        table,
        [*figures, Figure("growth of the rows", large.rows / small.rows)],
    )
