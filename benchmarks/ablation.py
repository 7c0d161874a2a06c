"""Turn each heuristic off in turn, on a run of the kind that it is there for.

Runs count steps, not time, and use seeds that no tuning saw. The patches reach into the package's private names.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from functools import cache
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import torch

from benchmarks.paper.markdown import table
from benchmarks.robustness import runs
from benchmarks.training.methods import METHODS
from benchmarks.training.tasks import TASKS


class Trial(NamedTuple):
    task: str
    steps: int
    how: str  # a schedule of the robustness benchmark, or a method of the training one
    lr: float = 1e-2  # for the former
    redrawn: bool = False

    def __str__(self) -> str:
        return f"{self.task}, {self.steps} steps, {self.how}{', redrawn' * self.redrawn}"

    def outcome(self, seed: int) -> tuple[float, float]:
        if self.how in runs.SCHEDULES:
            return runs.run(runs.Setting(self.task, self.lr, self.how, self.steps, seed, self.redrawn))[:2]
        torch.manual_seed(seed)
        task = TASKS[self.task]()
        step = METHODS[self.how].start(task)
        for index in range(self.steps):
            step(index / self.steps)
        return task.error(), task.violation()


def off(name: str, value: Any) -> tuple[str, Any]:
    return f"sisqo_torch.{name}", value


DUFFING, HALVED = Trial("Duffing", 800, "cosine"), Trial("Duffing", 1200, "halving", 3e-2)
SHORT, REDRAWN = Trial("Duffing", 500, "cosine", 3e-3), Trial("Duffing", 800, "cosine", redrawn=True)
POISSON, CONVECTION = Trial("PoissonHard", 400, "SISQOAdam"), Trial("Convection", 1500, "SISQOAdam")
OBSTACLE, WIDE = Trial("Obstacle", 600, "SISQOAdam-limits"), Trial("AdvectionWide", 30, "SISQOAdam-lr0.001")
BEAM, NOISY = Trial("SolveBeam", 60, "SISQOGaussNewton"), Trial("Pendulum", 150, "SISQOGaussNewton-data")
RECALL = Trial("RecallFloor", 800, "SISQOAdam-expected")
START, METRIC = "globalization.continuation.Continuation.", "curvature.adam.Metric."
ROUTE, LEVENBERG = "jacobian.route.Route.", "globalization.levenberg.Levenberg."
HEURISTICS: dict[str, tuple[Trial, tuple[str, Any]]] = {
    "the gentle start": (DUFFING, off(START + "OVERLAP", math.inf)),
    "its yielding to conflict": (SHORT, off(START + "TOLERATED", math.inf)),
    "its ignoring cuts of lr": (HALVED, off(START + "CUT", 0.0)),
    "the gain": (POISSON, off(METRIC + "MOST_GAIN", 1.0)),
    "the gain's ceiling": (DUFFING, off(METRIC + "GAIN_FALL", 1.05)),
    "a high floor under long steps": (HALVED, off(METRIC + "LONG_STEP", math.inf)),
    "rows scaled halfway": (DUFFING, off("jacobian.row_scaling.halfway", lambda _, scale, *rest: (scale, None))),
    "rows near the median": (WIDE, off("jacobian.row_scaling._MOST_LENGTH", 1.0)),
    "renewing a mispredicted J": (CONVECTION, off("globalization.trial._LINEAR", math.inf)),
    "renewing a J that drifts": (CONVECTION, off(ROUTE + "MOST_DRIFT", math.inf)),
    "more damping as lr decays": (DUFFING, off("optim.adam._LEAST_DECAY", 1.0)),
    "the second-order correction": (POISSON, off("globalization.trial._WORTH_CORRECTING", math.inf)),
    "the bound on growth at a trial": (HALVED, off("globalization.whole_step.WholeStep.CURVED", math.inf)),
    "limits that hold under damping": (OBSTACLE, off("qp.program.QuadraticProgram._anchored", lambda *_: 0.0)),
    "short steps after a redraw": (REDRAWN, off("globalization.changes.Changes.REACH", math.inf)),
    "damping for redrawn points": (REDRAWN, off("optim.adam._REDRAWN_DAMPING", 0.0)),
    "repeated corrections": (BEAM, off(LEVENBERG + "MOST_CORRECTIONS", 1)),
    "their extrapolation": (BEAM, off(LEVENBERG + "_extrapolated", lambda _, targets, errors: targets[-1])),
    "momentum across batches": (BEAM, off("curvature.gauss_newton.GaussNewton.MOMENTUM", 0.0)),
    "averaging under noise": (NOISY, off("globalization.averaging.Averaging.NOISY", 2)),
    "creeping near a limit": (RECALL, off("globalization.tracking.Estimates.LEAST_SHARE", 0.2)),
    "part steps to a limit": (RECALL, off("globalization.tracking.Estimates.MOST_SHARE", 1.0)),
}


def outcomes(trial: Trial, seeds: Sequence[int]) -> list[tuple[float, float]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(map(trial.outcome, seeds))


def summary(found: list[tuple[float, float]]) -> str:
    errors, violations = zip(*found, strict=True)
    return f"{median(errors):.2g} ({min(errors):.2g} to {max(errors):.2g}) / {median(violations):.0e}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=HEURISTICS, default=list(HEURISTICS), metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[501, 502, 503])
    parser.add_argument("--steps", type=int, help="stop each run early, as a smoke test")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    with_all, inert = cache(lambda trial: outcomes(trial, args.seeds)), []
    print("Median error (range) / median violation.\n")
    print(table(["heuristic", "run", "with it", "without"], []).rstrip())
    for name in args.only:
        trial, patch = HEURISTICS[name]
        trial = trial._replace(steps=args.steps or trial.steps)
        usual = with_all(trial)
        with mock.patch(*patch):
            found = outcomes(trial, args.seeds)
        inert += [name] * (found == usual)
        print(f"| {name} | {trial} | {summary(usual)} | {summary(found)} |", flush=True)
    if inert:
        raise SystemExit(f"These changed no result, so their rows say nothing: {', '.join(inert)}.")


if __name__ == "__main__":
    main()
