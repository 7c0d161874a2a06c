"""Turn each heuristic off in turn, on a run of the kind that it is there for.

Runs count steps, not time, and use the tuning seeds. The patches reach into the package's private names.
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
    until: int | None = None  # the step at which a run of the latter is judged, if not its last

    def __str__(self) -> str:
        steps = f"{self.until} of {self.steps}" if self.until else self.steps
        return f"{self.task}, {steps} steps, {self.how}{', redrawn' * self.redrawn}"

    def outcome(self, seed: int) -> tuple[float, float]:
        if self.how in runs.SCHEDULES:
            return runs.run(runs.Setting(self.task, self.lr, self.how, self.steps, seed, self.redrawn))[:2]
        torch.manual_seed(seed)
        task = TASKS[self.task]()
        step = METHODS[self.how].start(task)
        for index in range(self.until or self.steps):
            step(index / self.steps)
        return task.error(), task.violation()


def replaced(name: str, value: Any) -> Any:
    return mock.patch(f"sisqo_torch.{name}", value)


def never(name: str) -> Any:
    return replaced(name, property(lambda _: False, lambda *_: None))


START = "safeguards.gentle_start."
SPRING, SHARES = Trial("Spring", 1000, "cosine"), Trial("ClassShares", 1000, "SISQOAdam", until=200)
REDRAWN, SOLVE = Trial("Spring", 1500, "cosine", redrawn=True), Trial("SolveConvection", 200, "SISQOGaussNewton")
FLOW = Trial("SolveKovasznay", 150, "SISQOGaussNewton")
RECALL = Trial("RecallFloor", 2500, "SISQOAdam-expected")
HEURISTICS: dict[str, tuple[Trial, Any]] = {
    "yielding to opposition": (REDRAWN, replaced(START + "_OPPOSED", 1e9)),
    "the deadline": (
        Trial("Spring", 500, "cosine", redrawn=True),
        replaced(START + "GentleStart._overdue", lambda *_: 0.0),
    ),
    "ignoring cuts of lr": (Trial("Spring", 1500, "halving"), replaced(START + "_CUT", 0.0)),
    "early release": (Trial("Orthogonal", 20_000, "SISQOAdam", until=600), replaced(START + "_SATISFIED", math.inf)),
    "exempting independent rows": (SHARES, never("safeguards.conditioning.Conditioning.independent")),
    "the gain's ceiling": (SPRING, replaced("curvature.adam.Adam.most_gain", property(lambda _: 30, lambda *_: None))),
    "a high floor under long steps": (
        Trial("Spring", 1500, "plateau", 3e-2),
        replaced("curvature.adam._LONG_STEP", math.inf),
    ),
    "renewing a mispredicted J": (
        Trial("Convection", 2500, "SISQOAdam"),
        replaced("jacobian.dense.Dense.expire", lambda _: None),
    ),
    "an exact force where it drifts": (
        Trial("Obstacle", 1200, "SISQOAdam-limits"),
        replaced("jacobian.force._MOST_DRIFT", math.inf),
    ),
    "limits that hold under damping": (
        Trial("Obstacle", 1000, "SISQOAdam-limits"),
        replaced("optim.adam.holding_damping", lambda *_: math.inf),
    ),
    "damping the correction": (
        Trial("PoissonWide", 60, "SISQOAdam-lr0.001"),
        replaced("safeguards.correction._change_in_jacobian", lambda _: 0.0),
    ),
    "short steps after a redraw": (REDRAWN, replaced("safeguards.continuity._REACH", math.inf)),
    "longer ones once it is overdue": (
        REDRAWN._replace(task="VanDerPol"),
        replaced("safeguards.continuity._FORCED_REACH", 4.0),
    ),
    "damping for redrawn points": (REDRAWN._replace(task="Duffing"), replaced("optim.adam._REDRAWN_DAMPING", 0.0)),
    "repeated corrections": (SOLVE, replaced("safeguards.levenberg._MOST_CORRECTIONS", 1)),
    "their extrapolation": (SOLVE, replaced("safeguards.levenberg.Levenberg._extrapolated", lambda _, d, e: d[-1])),
    "momentum across batches": (FLOW, replaced("curvature.gauss_newton._MOMENTUM", 0.0)),
    "averaging under noise": (
        Trial("Spring", 200, "SISQOGaussNewton-data"),
        replaced("safeguards.averaging._NOISY", 2),
    ),
    "creeping near a limit": (RECALL, replaced("safeguards.tracking._LEAST_SHARE", 0.2)),
    "part steps to a limit": (RECALL, replaced("safeguards.tracking.MOST_SHARE", 1.0)),
}


def summary(trial: Trial, seeds: Sequence[int]) -> str:
    errors, violations = zip(*map(trial.outcome, seeds), strict=True)
    return f"{median(errors):.2g} ({max(errors):.2g}) / {median(violations):.0e}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=HEURISTICS, default=list(HEURISTICS), metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--quick", action="store_true", help="a smoke test of three steps")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    with_all = cache(lambda trial: summary(trial, args.seeds))
    print("Median error (worst) / median violation.\n")
    print(table(["heuristic", "run", "with it", "without"], []).rstrip())
    for name in args.only:
        trial, patch = HEURISTICS[name]
        trial = trial._replace(steps=3, until=None) if args.quick else trial
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            usual = with_all(trial)
            with patch:
                print(f"| {name} | {trial} | {usual} | {summary(trial, args.seeds)} |", flush=True)


if __name__ == "__main__":
    main()
