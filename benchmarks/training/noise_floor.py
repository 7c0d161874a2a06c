"""The CPU time that each optimizer needs to come within a quarter of an inverse problem's noise floor.

`SISQOAdam`'s schedule depends on the length of its run, so both get runs of rising length until one ends there.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from .methods import METHODS
from .runner import REPORT_SEEDS
from .store import Store
from .summary import median_noise_floor
from .tables import table

BUDGETS = (0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24)
LABELS = ("SISQOGaussNewton-data", "SISQOAdam")


def seconds_needed(output: Path, task: str, label: str, seed: int, budgets: Sequence[float]) -> float:
    goal = 1.25 * (median_noise_floor(task, [seed]) or 0.0)
    for seconds in budgets:
        store = Store(output, seconds=seconds)
        store.ensure(task, METHODS[label], seed, wait=True)
        if (run := store.load(task, METHODS[label], seed)) and run.error <= goal:
            return seconds
    return math.inf


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training.noise_floor", description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=REPORT_SEEDS)
    parser.add_argument("--budgets", nargs="+", type=float, default=BUDGETS, help="lengths of the runs, in seconds")
    parser.add_argument("--output", type=Path, default=Path("results/training"), help="folder for the cache")
    args, rows = parser.parse_args(argv), []
    for task in ("Spring", "Pendulum"):
        for label in LABELS:
            times = [seconds_needed(args.output, task, label, seed, sorted(args.budgets)) for seed in args.seeds]
            rows.append([task, label, f"{median(times):g}", ", ".join(f"{time:g}" for time in times)])
    print(table(["task", "method", "median seconds", "by seed"], rows))


if __name__ == "__main__":
    main()
