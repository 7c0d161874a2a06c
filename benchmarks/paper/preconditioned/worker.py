"""The program that one solver's process runs: ``worker SOLVER GRID NOISE DEVICE RESULT_FILE``."""

import json
import sys
from dataclasses import asdict
from pathlib import Path

from benchmarks.paper.preconditioned.measurement import Measurement

WARM_UP_GRID = 7


def measure(solver: str, grid: int, noise: float, device: str) -> Measurement:
    """Solve after a tiny warm-up. Each branch imports only its own solver, to keep the memory figures apart."""
    if solver == "IPOPT":
        from benchmarks.paper.preconditioned import with_ipopt

        with_ipopt.minimize(WARM_UP_GRID, noise)
        return with_ipopt.assess(with_ipopt.minimize(grid, noise), grid, noise)

    from benchmarks.paper.preconditioned import with_sisqo

    with_sisqo.solve(WARM_UP_GRID, noise, device)
    return with_sisqo.solve(grid, noise, device)


if __name__ == "__main__":
    solver, grid, noise, device, path = sys.argv[1:]
    Path(path).write_text(json.dumps(asdict(measure(solver, int(grid), float(noise), device))))
