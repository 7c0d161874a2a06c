"""Time and peak memory against n and m, matrix-free, each size in a fresh process."""

from itertools import pairwise
from typing import NamedTuple

import torch

from sisqo_torch import Options, SISQOAdam

from .meters import Stopwatch, device_bytes, interleaved
from .problems import ring
from .processes import in_fresh_processes
from .report import Figure, Section, milliseconds
from .solve import Solve, within_step

SIZES = [(10**6, 5_000), (10**6, 50_000), *((10**power, 10**power // 2) for power in range(3, 8))]
QUICK_SIZES = [(10**4, 5_000), (10**5, 50_000)]
ITERATIONS = 8
LEAST_BYTES = 10**6  # resident memory is too coarse a gauge for a ratio to less than this


class Cost(NamedTuple):
    n: int
    m: int
    step: float
    products: float
    peak_bytes: int
    iteration: float
    vector_work: float


def measure(n: int, m: int, device: str) -> Cost:
    _measure(64, 32, 2, device)  # what torch loads on first use belongs to the baseline
    return _measure(n, m, max(3, min(20, 6 * 10**6 // n)), device)


def _measure(n: int, m: int, steps: int, device: str) -> Cost:
    baseline, problem = device_bytes(device), ring(n, m, device)
    options = Options(gentle_start_steps=0)
    optimizer = SISQOAdam(problem.parameters, problem.constraint, 1e-2, jacobian="matrix_free", options=options)
    problem.step(optimizer)
    watch, products = Stopwatch(device), 0
    for _ in range(steps):
        with watch:
            problem.step(optimizer)
        assert optimizer.report is not None
        products += optimizer.report.jacobian_products
    peak = device_bytes(device, peak=True) - baseline
    pairs = [torch.rand(2, size, device=device).unbind() for size in (n, m)]

    def vector_work() -> int:
        for _ in range(ITERATIONS):
            for a, b in pairs:
                torch.dot((a * b).add_(b, alpha=0.5), a)
        return ITERATIONS

    def experiment(solve: Solve) -> list[float]:
        return interleaved([lambda: solve.iterate(ITERATIONS), vector_work], steps, device)

    iteration, bare = within_step(lambda: problem.step(optimizer), experiment)
    return Cost(n, m, watch.seconds / steps, products / steps, peak, iteration, bare)


def figures(costs: list[Cost]) -> list[Figure]:
    found = []
    for small, large in pairwise(costs):
        if (large.n, large.m) == (10 * small.n, 10 * small.m):
            span = f"n = {small.n:,} to {large.n:,}"
            if small.peak_bytes >= LEAST_BYTES:
                found.append(Figure(f"{span}: growth of memory", large.peak_bytes / small.peak_bytes))
            growth = (large.iteration / small.iteration) / (large.vector_work / small.vector_work)
            found.append(Figure(f"{span}: growth of an iteration over that of vector work", growth))
    return found


def run(device: str, quick: bool) -> Section:
    costs = [Cost(*in_fresh_processes(measure, (n, m, device))[0]) for n, m in (QUICK_SIZES if quick else SIZES)]
    rows = [
        [
            f"{cost.n:,}",
            f"{cost.m:,}",
            milliseconds(cost.step),
            f"{cost.products:.1f}",
            milliseconds(cost.iteration),
            milliseconds(cost.vector_work),
            f"{cost.peak_bytes / 1e6:,.1f}",
        ]
        for cost in costs
    ]
    return Section(
        "Scaling",
        "Matrix-free `SISQOAdam` in float32, on a sparse nonlinear constraint. Times leave out the first step, and "
        "peak memory includes it, net of the interpreter and torch. Vector work is an elementwise product, a scaled "
        "addition and a dot product, once at length n and once at length m. Growth of memory is given from 1 MB up.",
        ["n", "m", "step (ms)", "products", "MINRES iteration (ms)", "vector work (ms)", "peak memory (MB)"],
        rows,
        figures(costs),
    )
