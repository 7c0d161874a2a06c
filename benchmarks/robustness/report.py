"""`SISQOAdam` with its defaults on inverse problems, over learning rates, schedules and run lengths.

Every setting of the grid has a seed of its own. Runs count steps, not time, so a busy machine changes nothing.
"""

import itertools
from collections.abc import Sequence

from benchmarks.jobs import Jobs
from benchmarks.tables import spread, table

from .problems import PROBLEMS
from .runs import RIGHT, SCHEDULES, Outcome, Setting, run_with_peer

RATES, LENGTHS, FIRST_SEED, REDRAW_SEEDS = (3e-3, 1e-2, 3e-2), (1500, 500), 101, (201, 202, 203)
WRONG, FEASIBLE = 0.1, 1e-3


def settings(problems: Sequence[str]) -> list[Setting]:
    cells = enumerate(itertools.product(RATES, SCHEDULES), FIRST_SEED)
    grid = [
        Setting(name, lr, kind, steps, seed) for seed, (lr, kind) in cells for name in problems for steps in LENGTHS
    ]
    pairs = itertools.product(problems, REDRAW_SEEDS)
    return grid + [Setting(name, 1e-2, "cosine", max(LENGTHS), seed, redrawn=True) for name, seed in pairs]


def is_outdone(outcome: Outcome) -> bool:
    return outcome.penalty_error is not None and not outcome.error <= 2 * outcome.penalty_error


def is_silent(outcome: Outcome) -> bool:
    return not outcome.error <= WRONG and outcome.violation < FEASIBLE and not outcome.warning


def counts(jobs: Jobs) -> str:
    results, rows = jobs.run(run_with_peer, settings(list(PROBLEMS))), []
    for name in PROBLEMS:
        own = {setting: outcome for setting, outcome in results.items() if setting.problem == name}
        right = [sum(o.error <= RIGHT for s, o in own.items() if s.steps == n and not s.redrawn) for n in LENGTHS]
        redrawn = spread(outcome.error for setting, outcome in own.items() if setting.redrawn)
        rows.append([name, *right, redrawn, sum(map(is_outdone, own.values())), sum(map(is_silent, own.values()))])
    lengths = [f"Right, of 15 at {steps:,} steps" for steps in LENGTHS]
    return table(["Problem", *lengths, "Error with redrawn points", "Outdone", "Silent"], rows)
