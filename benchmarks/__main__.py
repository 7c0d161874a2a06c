"""Measure, and write the manual's tables. Start the command again to resume it."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from . import deepxde_demos, networks, uncertainty
from .ablation import report as ablation
from .cost import peak, waits
from .cutest import report as cutest
from .jobs import ROOT, Jobs, cache_for
from .learning import comparisons
from .robustness import report as robustness
from .tables import publish
from .training import contests

TABLES: dict[str, Callable[[Jobs], str]] = {
    "ablation": ablation.worth,
    "robustness": robustness.counts,
    "cutest": cutest.counts,
    "means": comparisons.means,
    "filters": comparisons.filters,
    "transformer": comparisons.transformer,
    **{group: partial(contests.comparison, group) for group in contests.GROUPS},
    "headlines": contests.headlines,
    "steps": contests.step_costs,
    "networks": networks.costs,
    "deepxde": deepxde_demos.errors,
    "uncertainty": uncertainty.agreement,
    "waits": waits.counts,
    "memory": peak.copies,
}
TUNERS: dict[str, Callable[[Jobs], None]] = {
    "means": comparisons.tune_means,
    "filters": comparisons.tune_filters,
    **{group: partial(contests.tune, group) for group in contests.GROUPS},
    "deepxde": deepxde_demos.tune,
}


def page_of(table: str) -> Path:
    return ROOT / ("README.md" if table == "headlines" else "docs/benchmarks.md")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--tables", nargs="+", choices=TABLES, default=list(TABLES), help="default: all")
    add("--tune", action="store_true", help="find the peers' settings for those tables, and write tuned.json instead")
    add("--workers", type=int, default=2, help="processes, each with one thread (default: 2)")
    add(
        "--cache",
        type=Path,
        default=cache_for(ROOT / "sisqo_torch", ROOT / "benchmarks"),
        help="folder for the finished runs",
    )
    args = parser.parse_args(argv)
    jobs = Jobs(args.cache, args.workers)
    for name in args.tables:
        if not args.tune:
            print(f"{name}\n\n{(text := TABLES[name](jobs))}", flush=True)
            publish(page_of(name), name, text)
        elif name in TUNERS:
            TUNERS[name](jobs)


if __name__ == "__main__":
    main()
