"""The figures that the library aims for, checked against a task's results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from .methods import DEFAULT_RATE, HEADLINE, OTHER_RATES, PEER_FAMILIES, PLAIN
from .runner import NEARLY_FEASIBLE
from .summary import Summary
from .tasks import TASKS

TRAP = 0.1  # an error above this means that training found the wrong function
WIDE_FACTORS = {"PoissonWide": (10, 100), "AdvectionWide": (5, 30)}


@dataclass(frozen=True)
class Check:
    """A measured figure and its upper limit; either is None while the runs behind it are missing."""

    description: str
    measured: float | None
    limit: float | None

    @property
    def verdict(self) -> str:
        if self.measured is None or self.limit is None:
            return "not measured"
        return "met" if math.isfinite(self.measured) and self.measured <= self.limit else "missed"


def error_limit(summary: Summary) -> tuple[str, float | None]:
    if TASKS[summary.task].is_classifier:
        peer = summary.best(PEER_FAMILIES, violation_below=NEARLY_FEASIBLE)
        return "error within half a point of the best peer with violation < 1e-3", peer.error + 0.005 if peer else None
    if summary.task == "PoissonHard":
        peer = summary.best(("penalty", "cooper"))
        return "error 20 times below the best first-order peer's", peer.error / 20 if peer else None
    peer = summary.best(PEER_FAMILIES)
    if summary.noise_floor is None:
        return "error at most the best peer's", peer.error if peer else None
    limit = max(peer.error, 1.25 * summary.noise_floor) if peer else None
    return "error at most the larger of the best peer's and 1.25 × the noise floor", limit


def checks(summary: Summary) -> Iterator[Check]:
    ours = summary.row(DEFAULT_RATE if TASKS[summary.task].is_wide else HEADLINE)
    error, violation, worst = (ours.error, ours.violation, ours.worst_error) if ours else (None, None, None)
    if summary.task == "Convection":
        yield Check("error within five minutes", error if summary.seconds <= 300 else None, 1e-2)
        return

    if TASKS[summary.task].is_wide:
        factors, penalty = WIDE_FACTORS[summary.task], summary.best(("penalty",))
        limits = (penalty.error / factors[0], penalty.violation / factors[1]) if penalty else (None, None)
        yield Check(f"error {factors[0]} times below the tuned penalty's", error, limits[0])
        yield Check(f"violation {factors[1]} times below the tuned penalty's", violation, limits[1])
        return

    yield Check("violation", violation, 5e-5 if summary.task == "PoissonHard" else 1e-5)
    peer = summary.best(PEER_FAMILIES)
    yield Check("violation 100 times below the lowest-error peer's", violation, peer.violation / 100 if peer else None)
    description, limit = error_limit(summary)
    yield Check(description, error, limit)
    yield Check("no seed trapped: worst error", worst, TRAP)
    for method in OTHER_RATES:
        row = summary.row(method)
        yield Check(f"{method.label} still trains: error", row.error if row else None, TRAP)
    plain = summary.row(PLAIN)
    growth = max(run.error / run.history[0].error for run in plain.runs) if plain else None
    yield Check(f"{PLAIN.label} is stable: worst ratio of final to initial error", growth, 1.0)
