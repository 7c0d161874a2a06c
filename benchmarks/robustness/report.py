"""Count how the runs ended, as Markdown."""

from collections.abc import Mapping
from statistics import median

from benchmarks.paper.markdown import table

from .runs import RIGHT, Outcome, Setting

WRONG, FEASIBLE = 0.1, 1e-3


def counts(outcomes: list[Outcome]) -> list[int]:
    wrong = [outcome for outcome in outcomes if not outcome.error <= WRONG]
    return [
        len(outcomes),
        sum(outcome.error < RIGHT for outcome in outcomes),
        sum(outcome.error < RIGHT and bool(outcome.warning) for outcome in outcomes),
        len(wrong),
        sum(outcome.violation < FEASIBLE and not outcome.warning for outcome in wrong),
        sum(map(is_outdone, outcomes)),
    ]


def is_outdone(outcome: Outcome) -> bool:
    return outcome.penalty_error is not None and not outcome.error <= 2 * outcome.penalty_error


def markdown(results: Mapping[Setting, Outcome]) -> str:
    redrawn = {setting: outcome for setting, outcome in results.items() if setting.redrawn}
    twins = {setting._replace(redrawn=False) for setting in redrawn}
    grid = {setting: outcome for setting, outcome in results.items() if not setting.redrawn and setting not in twins}
    problems = list(dict.fromkeys(setting.problem for setting in results))
    summary = [
        [steps, name, *counts([o for s, o in grid.items() if s.steps == steps and name in (s.problem, "all")])]
        for steps in sorted({setting.steps for setting in grid})
        for name in (*problems, "all")
    ]
    comparison = []
    for name in problems:
        fixed, fresh = (median(results[s].error for s in group if s.problem == name) for group in (twins, redrawn))
        outdone = sum(is_outdone(results[s]) for s in (*twins, *redrawn) if s.problem == name)
        comparison.append([name, f"{fixed:.1e}", f"{fresh:.1e}", f"{fresh / fixed:.2f}", outdone])
    runs = [
        [*s, f"{o.error:.1e}", f"{o.violation:.0e}", o.warning, f"{o.penalty_error:.1e}" if o.penalty_error else ""]
        for s, o in sorted(results.items())
    ]
    endings = [f"error < {RIGHT}", "of those, warned", f"error > {WRONG}", f"of those, silent and within {FEASIBLE}"]
    endings.append(f"error > {RIGHT}, and twice the best penalty's")
    return "\n".join(
        [
            "# Rates, schedules and run lengths\n",
            table(["steps", "problem", "runs", *endings], summary),
            "## Points redrawn at every step\n\nMedian errors, under a cosine decay.\n",
            table(["problem", "fixed", "redrawn", "ratio", endings[-1]], comparison),
            "## Every run\n",
            table([*Setting._fields, *Outcome._fields], runs),
        ]
    )
