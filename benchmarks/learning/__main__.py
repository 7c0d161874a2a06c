"""Compare `Constrained`, with one setting, to peers that are tuned for each task on a seed of their own.

Runs count steps. Times are those of the CPU, and mean something only beside the others of their row.
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import torch

from benchmarks.paper.markdown import table

from . import weights
from .methods import ours, peers
from .runs import TUNING_SEED, Outcome, medians, run, tuned
from .tasks import TASKS

_QUICK_STEPS = 3


def means(args: argparse.Namespace) -> str:
    def cell(outcome: Outcome) -> str:
        return f"{outcome.quality:.4g} / {outcome.excess:+.2g}" + ("" if outcome.is_met else ", not met")

    rows, steps = [], _QUICK_STEPS if args.quick else None
    for name in args.tasks:
        setting = tuned(task := TASKS[name], steps)
        pairs = [[run(task, method, seed, steps) for method in (ours, peers(task)[setting])] for seed in args.seeds]
        own, peer = (medians(list(column)) for column in zip(*pairs, strict=True))
        ratio, warned = median(a.milliseconds / b.milliseconds for a, b in pairs), sum(a.warned for a, _ in pairs)
        rows.append([name, cell(own), cell(peer), setting, f"{own.allowed:.2g}", f"{ratio:.2f}", warned])
    return table(["task", "Constrained", "Cooper", "its setting", "allowed", "time ratio", "runs that warned"], rows)


def filters(args: argparse.Namespace) -> str:
    rows, steps = [], _QUICK_STEPS if args.quick else 600
    for name in args.methods:
        build, rates = weights.METHODS[name]
        _, lr = min((weights.filters(build, lr, TUNING_SEED, steps).error, lr) for lr in rates)
        runs = [weights.filters(build, lr, seed, steps) for seed in args.seeds]
        error, along, last, milliseconds = map(median, zip(*runs, strict=True))
        rows.append([name, lr, f"{error:.1%}", f"{along:.0e}", f"{last:.0e}", f"{milliseconds:.1f}"])
    return table(["method", "lr", "test error", "violation along the run", "at its end", "ms"], rows)


def transformer(args: argparse.Namespace) -> str:
    def measured(kind: str | None) -> weights.Cost:
        found = []
        for seed in args.seeds:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found.append(pool.submit(weights.cost, kind, seed, *((2, 1) if args.quick else (21, 6))).result())
        return weights.Cost._make(map(median, zip(*found, strict=True)))

    rows, alone = [], measured(None)
    for kind in weights.KINDS:
        seconds, own, megabytes, violation = measured(kind)
        ratios = seconds / (seconds - own), seconds / alone.seconds, megabytes / alone.megabytes
        rows.append([kind, *(f"{ratio:.2f}" for ratio in ratios), f"{violation:.0e}"])
    return table(["constraint", "time, within the run", "time, over a run of AdamW", "memory", "violation"], rows)


PARTS = {part.__name__: part for part in (means, filters, transformer)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="of the part on means")
    add("--methods", nargs="+", choices=weights.METHODS, default=list(weights.METHODS), help="of that on filters")
    add("--seeds", nargs="+", type=int, default=[101, 102, 103, 104, 105])
    add("--output", type=Path, default=Path("results/learning"), help="folder for the tables")
    add("--quick", action="store_true", help="a smoke test of a few steps")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.parts:
        print(report := PARTS[name](args), flush=True)
        (args.output / f"{name}.md").write_text(report, encoding="utf-8")


if __name__ == "__main__":
    main()
