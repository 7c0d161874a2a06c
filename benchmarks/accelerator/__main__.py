"""Check the library on a device, and time it there. It ends within eight minutes, with status 1 if a check failed."""

import argparse
import json
import platform
import sys
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

import torch

from benchmarks.tables import table

from . import agreement, solves, timing
from .cases import CASES
from .worker import Check, Result, run_checks

SECONDS = 450.0  # the rest of the eight minutes is for starting up


def checks(device: str, quick: bool, output: Path) -> list[Check]:
    """The short ones come first, so that a device that is slow or hangs leaves the most behind."""
    names = [name for name, case in CASES.items() if case.is_quick or not quick]
    return [
        *(Check("agreement", name, partial(agreement.check, name, device), 60) for name in names),
        Check("paper", "distributed control", partial(solves.control, device, quick), 90),
        Check("demo", "Burgers' equation", partial(solves.burgers, device, quick, output), 180),
        *(Check("timing", each.name, partial(timing.check, each, device), 90) for each in timing.trials(device, quick)),
    ]


def describe(device: str) -> str:
    card = torch.cuda.get_device_name(device) if torch.device(device).type == "cuda" else device
    return f"{card}, with torch {torch.__version__} and Python {platform.python_version()}"


def markdown(machine: str, results: Sequence[Result]) -> str:
    failed = [result for result in results if result.failure]
    parts = [f"# Accelerator check\n\nOn {machine}: {len(results) - len(failed)} passed, {len(failed)} failed.\n"]
    for part, group in groupby(results, lambda result: result.part):
        own = list(group)
        columns = list(dict.fromkeys(name for result in own for name in result.figures))
        rows = [
            [r.name, "FAILED" if r.failure else "passed", *(_cell(r.figures.get(name)) for name in columns)]
            for r in own
        ]
        parts += [f"## {part.capitalize()}\n", table(["check", "result", *columns], rows)]
    parts += [f"## Failed: {result.name}\n\n```text\n{result.failure}\n```\n" for result in failed]
    return "\n".join(parts)


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--device", default="cuda", help="the device to check (default: cuda)")
    add("--output", type=Path, default=Path("results/accelerator"), help="folder for report.md and results.jsonl")
    add("--quick", action="store_true", help="a smoke test at small sizes")
    add("--only", nargs="+", metavar="TEXT", help="run the checks whose part or name contains one of these")
    args = parser.parse_args(argv)
    try:
        torch.zeros(1, dtype=torch.float64, device=args.device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError):
        parser.error(f"the device {args.device!r} is not available, or has no float64")
    chosen = checks(args.device, args.quick, args.output)
    chosen = [check for check in chosen if any(text in f"{check.part}: {check.name}" for text in args.only or [""])]
    if not chosen:
        parser.error(f"no check's part or name contains any of {args.only}")

    args.output.mkdir(parents=True, exist_ok=True)
    machine, results = describe(args.device), []
    print(machine, flush=True)
    with (args.output / "results.jsonl").open("w", encoding="utf-8") as log:
        for result in run_checks(chosen, args.device, SECONDS):
            results.append(result)
            print(json.dumps({"machine": machine} | result._asdict()), file=log, flush=True)
            (args.output / "report.md").write_text(markdown(machine, results), encoding="utf-8")
            figures = ", ".join(f"{name} {_cell(value)}" for name, value in result.figures.items() if value is not None)
            status = "FAILED" if result.failure else "passed"
            print(f"{status} {result.part}: {result.name} ({figures})\n{result.failure}".rstrip(), flush=True)
    failed = [result.name for result in results if result.failure]
    print(f"{len(failed)} of {len(results)} checks failed. See {args.output / 'report.md'}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
