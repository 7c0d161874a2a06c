"""Solve CUTEst problems with noisy gradients, and compare the objective with IPOPT's, which has exact ones."""

import math
from statistics import median

from benchmarks.jobs import Jobs
from benchmarks.tables import table

from .problem import Problem, hock_schittkowski
from .solvers import Result, ipopt_objective, run_sisqo

NOISE, SEED, MOST_STEPS = 1e-2, 1, 300


def _solved(name: str) -> tuple[Result, float]:
    return run_sisqo(problem := Problem(name), NOISE, SEED, MOST_STEPS), ipopt_objective(problem)


def counts(jobs: Jobs) -> str:
    found = jobs.run(_solved, [(name,) for name in hock_schittkowski()])
    judged = {name: pair for (name,), pair in found.items() if not math.isnan(pair[1])}
    missed = [name for name, (result, reference) in judged.items() if not result.matches(reference)]
    stopped = [result.steps for result, _ in judged.values() if result.has_converged]
    row = [len(judged), len(judged) - len(missed), len(stopped), f"{median(stopped):.0f}", ", ".join(missed)]
    return table(["Problems", "Solved", "Stopped by the test", "Their median steps", "Not solved"], [row])
