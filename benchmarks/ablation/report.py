"""The table of what each heuristic is worth."""

import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from statistics import median
from unittest import mock

import torch

from benchmarks.jobs import Jobs
from benchmarks.tables import bold, number, table, wins

from .heuristics import HEURISTICS, Patch
from .trials import DIVERGED, Figures, Trial

SEEDS = (701, 702, 703)
_EXACT, _MET, _LARGE = 1e-12, 1e-6, 3.0  # an error, a violation, and a factor on that
PATCHES: dict[str, Patch] = {name: patch for patches in HEURISTICS.values() for name, patch in patches.items()}


def outcome(trial: Trial, without: str | None, seed: int) -> Figures:
    """Without a heuristic, a run may end in an error. With all of them, that is a fault to be seen."""
    torch.manual_seed(seed)
    patch = nullcontext() if without is None else mock.patch(f"sisqo_torch.{PATCHES[without][0]}", PATCHES[without][1])
    with warnings.catch_warnings(), patch:
        warnings.simplefilter("ignore")
        try:
            return trial.outcome(seed)
        except ValueError:
            if without is None:
                raise
            return DIVERGED


def worth(jobs: Jobs, trials: Mapping[Trial, Iterable[str]] = HEURISTICS) -> str:
    calls = [(trial, without, seed) for trial, names in trials.items() for without in (None, *names) for seed in SEEDS]
    found, rows = jobs.run(outcome, calls), []
    for trial, names in trials.items():
        usual, cells = [found[trial, None, seed] for seed in SEEDS], []
        for name in names:
            if (without := [found[trial, name, seed] for seed in SEEDS]) == usual:
                raise ValueError(f"Turning off {name} changed no result, so its figure would say nothing.")
            cells.append(f"{name} {_change(usual, without)}")
        rows.append([trial, number(median(error for error, _ in usual), ".2g"), "; ".join(cells)])
    return table(["Run", "Error", "Factor on it without"], rows)


def _change(usual: list[Figures], without: list[Figures]) -> str:
    """The factor on the median error, and that on the median violation if it is large."""
    (errors, violations), (other_errors, other_violations) = (zip(*runs, strict=True) for runs in (usual, without))
    ratio = max(median(other_errors), _EXACT) / max(median(errors), _EXACT)
    error = bold(_factor(ratio), wins(errors, [other_errors]))
    violation = max(median(other_violations), _MET) / max(median(violations), _MET)
    return f"{error} ({_factor(violation)})" if violation > _LARGE else error


def _factor(ratio: float) -> str:
    return number(ratio, ".1f" if ratio < 10 else ".0f" if ratio < 1000 else ".0e")
