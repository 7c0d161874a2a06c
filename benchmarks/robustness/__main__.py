"""Run `SISQOAdam` with its defaults on inverse problems, over learning rates, schedules and run lengths.

Every setting of the grid has a seed of its own. Runs count steps, not time, so a busy machine changes nothing.
"""

import argparse
import itertools
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from tqdm import tqdm

from .problems import PROBLEMS
from .report import markdown
from .runs import SCHEDULES, Setting, run_with_peer

RATES = (3e-3, 1e-2, 3e-2)
REDRAW_SEEDS = 3


def settings(problems: Sequence[str], lengths: Sequence[int], first_seed: int) -> list[Setting]:
    cells = enumerate(itertools.product(RATES, SCHEDULES), first_seed)
    grid = [
        Setting(name, lr, kind, steps, seed) for seed, (lr, kind) in cells for name in problems for steps in lengths
    ]
    seeds = range(first_seed + 100, first_seed + 100 + REDRAW_SEEDS)
    pairs = itertools.product(problems, seeds, (False, True))
    return grid + [Setting(name, 1e-2, "cosine", max(lengths), seed, redrawn) for name, seed, redrawn in pairs]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    add("--steps", nargs="+", type=int, default=[500, 1500])
    add("--first-seed", type=int, default=101)
    add("--workers", type=int, default=2, help="processes; 0 runs in this one")
    add("--output", type=Path, default=Path("results/robustness"), help="folder for the report")
    args = parser.parse_args(argv)
    if min(args.steps) < 3 or args.workers < 0:
        parser.error("--steps must be at least 3, and --workers at least 0")

    planned = settings(args.problems, args.steps, args.first_seed)
    with ProcessPoolExecutor(args.workers or 1, get_context("spawn")) as pool:
        outcomes = tqdm((pool.map if args.workers else map)(run_with_peer, planned), total=len(planned), unit="run")
        report = markdown(dict(zip(planned, outcomes, strict=True)))
    print(report)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "report.md").write_text(report, encoding="utf-8")


if __name__ == "__main__":
    main()
