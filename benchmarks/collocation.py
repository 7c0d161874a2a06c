"""Compare `Collocation` with fixed numbers of uniform points, and with SOAP, at equal CPU time on one thread.

A peer's setting is the best of three on the first seed. SOAP needs the `peers` extra.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import median

import torch

from benchmarks.training.methods.base import Step
from benchmarks.training.methods.least_squares import ours, soap
from benchmarks.training.tasks import sharp
from benchmarks.training.tasks.forward import Forward, SolveKleinGordon, SolveKovasznay, SolvePoisson
from sisqo_torch import Collocation, SISQOGaussNewton

KINDS = (sharp.Burgers, sharp.AllenCahn, sharp.SparseAllenCahn, sharp.Solitons, sharp.Peak)
TASKS = {kind.__name__: kind for kind in (*KINDS, SolvePoisson, SolveKleinGordon, SolveKovasznay)}
LOOKS = 20  # at the error, along a run


def chosen_points(task: Forward) -> Step:
    optimizer = SISQOGaussNewton(task.net.parameters(), task.constraints)
    equation = Collocation(task.residual, task.sample)
    return lambda _: optimizer.step(equation)


METHODS: dict[str, dict[str, Callable[[Forward], Step]]] = {
    "Collocation": {"": chosen_points},
    "uniform": {f"{rows} rows": partial(ours, rows=rows) for rows in (384, 768, 1536)},
    "SOAP": {
        f"weight {w:g}, lr {lr:g}": partial(soap, weight=w, lr=lr) for w, lr in ((1, 1e-2), (100, 1e-2), (10, 3e-3))
    },
}


@cache
def errors_along(name: str, method: str, setting: str, seed: int, seconds: float) -> list[float]:
    torch.manual_seed(seed)
    task = TASKS[name]()
    step, used, errors = METHODS[method][setting](task), 0.0, list[float]()
    while used < seconds:
        start = time.process_time()
        step(used / seconds)
        used += time.process_time() - start
        if used >= seconds * min(len(errors) + 1, LOOKS) / LOOKS:
            errors.append(task.error())
    return errors


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.collocation", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=60.0)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    print("| task | method | seconds | median error (range) | at most, over the run's best |\n" + "| --- " * 5 + "|")
    for name in args.tasks:
        for method in args.methods:
            run = partial(errors_along, name, method, seconds=args.seconds)
            best = min((run(setting, args.seeds[0])[-1], setting) for setting in METHODS[method])[1]
            runs = [run(best, seed) for seed in args.seeds]
            last, rebound = [each[-1] for each in runs], max(each[-1] / min(each) for each in runs)
            label, spread = f"{method}, {best}" if best else method, f"{min(last):.1e} to {max(last):.1e}"
            print(
                f"| {name} | {label} | {args.seconds:g} | {median(last):.1e} ({spread}) | {rebound:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
