"""Compare this library with tuned peers on constrained training tasks, at equal CPU time.

Finished runs are cached: start the command again to resume, or twice at once to share the work.
The report covers every cached run of the chosen tasks and seeds.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch

from .methods import METHODS, OURS, PEER_FAMILIES
from .plots import plot
from .runner import REPORT_SEEDS, matching, run_task
from .store import Store
from .summary import summarize
from .tables import markdown
from .tasks import TASKS

QUICK_SECONDS = 0.25


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    families = [*PEER_FAMILIES, OURS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.training", description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--methods", nargs="+", default=families, help=f"families ({', '.join(families)}), labels or label patterns")
    add("--seeds", nargs="+", type=int, help="seeds to report (default: 101 to 103)")
    add("--seconds", type=float, help="CPU time per run (default: each task's own)")
    add("--device", default="cpu")
    add("--output", type=Path, default=Path("results/training"), help="folder for the cache and the report")
    add("--quick", action="store_true", help=f"a smoke test: one seed, {QUICK_SECONDS} s per run")
    add("--rerun", action="store_true", help="replace the cached runs of this library's chosen methods")
    add("--report-only", action="store_true", help="train nothing")
    args = parser.parse_args(argv)

    for pattern in args.methods:
        if not matching(pattern):
            parser.error(f"no method matches {pattern!r}; choose from {', '.join([*families, *METHODS])}")
    if args.seconds is not None and not 0 < args.seconds < math.inf:
        parser.error("--seconds must be positive and finite")
    if args.quick:
        args.seconds = args.seconds or QUICK_SECONDS
    args.seeds = args.seeds or (REPORT_SEEDS[:1] if args.quick else REPORT_SEEDS)
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    torch.set_num_threads(1)
    store = Store(args.output, args.device, args.seconds)
    if not args.report_only:
        for task in args.tasks:
            run_task(store, task, args.methods, args.seeds, args.rerun)

    summaries = [summarize(store, task, args.seeds) for task in args.tasks]
    report = markdown(summaries)
    print(report)
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / "report.md").write_text(report, encoding="utf-8")
    if measured := [summary for summary in summaries if summary.rows]:
        plot(measured, args.output / "curves.png")


if __name__ == "__main__":
    main()
