"""Measure what a step costs, on one thread.

Every ratio is between measurements that alternate within one run. Memory figures need Linux.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from . import iteration, limits, memory, routes, rows, scaling, sharded, step
from .report import Section

SECTIONS: dict[str, Callable[[str, bool], Section]] = {
    "step": step.run,
    "iteration": iteration.run,
    "limits": limits.run,
    "routes": routes.run,
    "rows": rows.run,
    "scaling": scaling.run,
    "memory": memory.run,
    "sharded": sharded.run,
}


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cost", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="section", help=f"any of {', '.join(SECTIONS)} (default: all)")
    add("--device", default="cpu")
    add("--quick", action="store_true", help="a smoke test at small sizes")
    add("--output", type=Path, default=Path("results/cost"), help="folder for one Markdown file per section")
    args = parser.parse_args(argv)
    for name in args.sections:
        if name not in SECTIONS:
            parser.error(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    try:
        torch.zeros(1, device=args.device).item()
    except (RuntimeError, AssertionError, ImportError):
        parser.error(f"the device {args.device!r} is not available")
    return args


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    torch.set_num_threads(1)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.sections or SECTIONS:
        start = time.perf_counter()
        text = SECTIONS[name](args.device, args.quick).markdown()
        text += f"\nMeasured in {time.perf_counter() - start:.0f} s on {args.device}, with torch {torch.__version__}.\n"
        print(text, flush=True)
        (args.output / f"{name}{'-quick' if args.quick else ''}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
