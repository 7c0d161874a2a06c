"""Preconditioned SISQO against IPOPT on the distributed control problem, each in a fresh process."""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper.arguments import at_least
from benchmarks.paper.preconditioned.measurement import Measurement
from benchmarks.paper.preconditioned.process import run_limited
from benchmarks.tables import table

SOLVERS = ("SISQO", "IPOPT")
ROOT = Path(__file__).resolve().parents[3]
HEADER = ["grid", "n", "solver", "status", "iterations", "Krylov", "set-up (s)", "solve (s)", "peak RSS (MB)"]
HEADER += ["feasibility", "stationarity", "objective"]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper.preconditioned", description=__doc__)
    add = parser.add_argument
    add("--grid", nargs="+", type=at_least(2), default=[99, 1023], help="points per side (default: 99 1023)")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add("--noise", type=float, default=1e-2, help="noise level (default: %(default)s)")
    add("--timeout", type=float, default=1800, help="seconds per process (default: %(default)s)")
    add("--memory", type=float, default=12, help="cap on resident GB per process (default: %(default)s)")
    add("--device", default="cpu", help="torch device for SISQO (default: %(default)s)")
    add("--output", type=Path, default=Path("results/paper"), help="for the report (default: %(default)s)")
    return parser.parse_args(argv)


def measure(solver: str, grid: int, arguments: argparse.Namespace) -> Measurement | str:
    """The measurement, or why there is none."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "measurement.json"
        command = [sys.executable, "-m", "benchmarks.paper.preconditioned.worker"]
        command += [solver, str(grid), str(arguments.noise), arguments.device, str(path)]
        failure = run_limited(command, arguments.timeout, arguments.memory * 1e9, cwd=ROOT)
        return failure or Measurement(**json.loads(path.read_text()))


def cells(result: Measurement | str) -> list[object]:
    if isinstance(result, str):
        return [result, *"-" * 8]
    return [
        result.status,
        result.iterations,
        "-" if result.krylov_iterations is None else result.krylov_iterations,
        f"{result.setup_seconds:.3f}",
        f"{result.solve_seconds:.3f}",
        f"{result.peak_memory / 1e6:,.0f}",
        f"{result.feasibility:.1e}",
        f"{result.stationarity:.1e}",
        f"{result.objective:.8g}",
    ]


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(argv)
    arguments.output.mkdir(parents=True, exist_ok=True)
    introduction = (
        "# Distributed control with the sine-basis preconditioner\n\n"
        f"Noise {arguments.noise:g}, device {arguments.device}, "
        f"OMP_NUM_THREADS {os.environ.get('OMP_NUM_THREADS', 'unset')}, "
        f"at most {arguments.timeout:g} s and {arguments.memory:g} GB per process.\n"
        "Times leave out imports and a tiny warm-up solve. Memory is the whole process, libraries included.\n\n"
    )
    rows = []
    for grid in arguments.grid:
        for solver in arguments.solvers:
            print(f"{solver} on {grid} × {grid}", file=sys.stderr)
            rows.append([grid, f"{2 * grid**2:,}", solver, *cells(measure(solver, grid, arguments))])
            # Written after every solve, since a large one may be interrupted.
            report = introduction + table(HEADER, rows)
            (arguments.output / "preconditioned.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
