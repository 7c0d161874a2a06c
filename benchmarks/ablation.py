"""Turn each heuristic off in turn, on a run of the kind that it is there for.

Runs count steps, not time, and use seeds that no tuning saw. The patches reach into the package's private names.
"""

import math
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from statistics import median
from typing import Any, NamedTuple
from unittest import mock

import torch

from benchmarks.jobs import Jobs
from benchmarks.robustness import runs
from benchmarks.tables import number, spread, table
from benchmarks.training.methods import METHODS
from benchmarks.training.tasks import TASKS


class Trial(NamedTuple):
    task: str
    steps: int
    how: str  # a schedule of the robustness benchmark, or a method of the training one
    lr: float = 1e-2  # for the former
    redrawn: bool = False

    def __str__(self) -> str:
        return f"{self.task}{', redrawn' * self.redrawn}, {self.steps} steps"

    def outcome(self, seed: int) -> tuple[float, float]:
        try:
            return self._outcome(seed)
        except ValueError as error:
            if "not finite" not in str(error):
                raise
            return math.inf, math.inf

    def _outcome(self, seed: int) -> tuple[float, float]:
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


SEEDS = (501, 502, 503)
DUFFING, HALVED = Trial("Duffing", 800, "cosine"), Trial("Duffing", 1200, "halving", 3e-2)
SHORT, REDRAWN = Trial("Duffing", 500, "cosine", 3e-3), Trial("Duffing", 800, "cosine", redrawn=True)
POISSON, CONVECTION = Trial("PoissonHard", 400, "SISQOAdam"), Trial("Convection", 1500, "SISQOAdam")
OBSTACLE, WIDE = Trial("Obstacle", 600, "SISQOAdam"), Trial("AdvectionWide", 30, "SISQOAdam")
BEAM, NOISY = Trial("SolveBeam", 60, "SISQOGaussNewton"), Trial("Pendulum", 150, "SISQOGaussNewton")
RECALL = Trial("RecallFloor", 800, "SISQOAdam")
START, METRIC = "globalization.continuation.Continuation.", "curvature.adam.Metric."
ROUTE, LEVENBERG = "jacobian.route.Route.", "globalization.levenberg.Levenberg."
HEURISTICS: dict[str, tuple[Trial, tuple[str, Any]]] = {
    "the gentle start": (DUFFING, off(START + "OVERLAP", math.inf)),
    "its yielding to conflict": (SHORT, off(START + "TOLERATED", math.inf)),
    "its ignoring cuts of lr": (Trial("PredatorPrey", 1200, "plateau"), off(START + "CUT", 0.0)),
    "the gain": (POISSON, off(METRIC + "MOST_GAIN", 1.0)),
    "the gain's ceiling": (DUFFING, off(METRIC + "GAIN_FALL", 1.05)),
    "a high floor under long steps": (HALVED, off(METRIC + "LONG_STEP", math.inf)),
    "rows scaled halfway": (DUFFING, off("jacobian.row_scaling.halfway", lambda _, scale, *rest: (scale, None))),
    "rows near the median": (WIDE, off("jacobian.row_scaling._MOST_LENGTH", 1.0)),
    "renewing a mispredicted J": (CONVECTION, off("globalization.trial._LINEAR", math.inf)),
    "renewing a J that drifts": (CONVECTION, off(ROUTE + "MOST_DRIFT", math.inf)),
    "more damping as lr decays": (DUFFING, off("optim.adam._LEAST_DECAY", 1.0)),
    "the second-order correction": (POISSON, off("globalization.trial._WORTH_CORRECTING", math.inf)),
    "checking an inexact correction": (WIDE, off("globalization.whole_step.WholeStep.CURVED", math.inf)),
    "limits that hold under damping": (OBSTACLE, off("qp.program.QuadraticProgram._anchored", lambda *_: 0.0)),
    "short steps after a redraw": (REDRAWN, off("globalization.changes.Changes.REACH", math.inf)),
    "damping for redrawn points": (REDRAWN, off("optim.adam._REDRAWN_DAMPING", 0.0)),
    "repeated corrections": (BEAM, off(LEVENBERG + "MOST_CORRECTIONS", 1)),
    "their extrapolation": (BEAM, off(LEVENBERG + "_extrapolated", lambda _, targets, errors: targets[-1])),
    "momentum across batches": (BEAM, off("curvature.gauss_newton.GaussNewton.MOMENTUM", 0.0)),
    "averaging under noise": (NOISY, off("globalization.averaging.Averaging.NOISY", 2)),
    "part steps to a limit": (RECALL, off("globalization.tracking.Estimates.SHARE", 1.0)),
}


def outcome(trial: Trial, without: str | None, seed: int) -> tuple[float, float]:
    with warnings.catch_warnings(), mock.patch(*HEURISTICS[without][1]) if without else nullcontext():
        warnings.simplefilter("ignore")
        return trial.outcome(seed)


def worth(jobs: Jobs, heuristics: Mapping[str, Trial] | None = None) -> str:
    trials = heuristics or {name: trial for name, (trial, _) in HEURISTICS.items()}
    calls = [(trial, off, seed) for name, trial in trials.items() for off in (None, name) for seed in SEEDS]
    found, rows = jobs.run(outcome, calls), []
    for name, trial in trials.items():
        usual, without = ([found[trial, off, seed] for seed in SEEDS] for off in (None, name))
        if usual == without:
            raise ValueError(f"Turning off {name} changed no result, so its row would say nothing.")
        rows.append([name, trial, _cell(usual), _cell(without)])
    return table(["Mechanism", "Run", "With it", "Without"], rows)


def _cell(found: list[tuple[float, float]]) -> str:
    errors, violations = zip(*found, strict=True)
    return f"{spread(errors)} / {number(median(violations), '.0e')}"
