"""Which methods meet on which tasks at equal CPU time, and the tables of their results."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

from benchmarks import tuning
from benchmarks.jobs import Jobs
from benchmarks.tables import bold, number, spread, table, wins
from benchmarks.tuning import Setting

from .methods import METHODS
from .tasks import TASKS
from .timing import Run, train

SEEDS = (101, 102, 103)
MOST_TUNING_SECONDS = 15.0


class Contest(NamedTuple):
    task: str
    label: str  # a † marks a task that was kept out of the library's tuning
    seconds: float
    methods: tuple[str, ...]

    @property
    def seeds(self) -> tuple[int, ...]:
        """The contests with `Constrained` are short and close."""
        return (*SEEDS, 104, 105) if "Constrained" in self.methods else SEEDS


_PENALTIES = ("Adam", "SOAP", "Cooper")
_LIMITS, _MEANS = (
    ("Constrained", "SISQOAdam", "Constrained(SOAP)", *_PENALTIES),
    ("Constrained", "SISQOAdam", "Cooper, plain", "Cooper, νPI"),
)
_SQUARES = ("SISQOGaussNewton", "Levenberg–Marquardt", "SOAP", "L-BFGS")
_POINTS = ("Collocation", "Uniform points", "SOAP")
GROUPS = {
    "squares": [
        Contest("SolveConvection", "Convection", 10, _SQUARES),
        Contest("SolveKovasznay", "Kovasznay flow", 10, _SQUARES),
        Contest("SolveKleinGordon", "Klein–Gordon †", 10, _SQUARES),
    ],
    "points": [
        Contest("Burgers", "Burgers", 30, _POINTS),
        Contest("AllenCahn", "Allen–Cahn", 30, _POINTS),
        Contest("Solitons", "Two solitons †", 30, _POINTS),
        Contest("Peak", "A narrow peak", 30, _POINTS),
        Contest("Front", "A curved front †", 30, _POINTS),
    ],
    "equations": [
        Contest("Pendulum", "A pendulum", 8, ("SISQOAdam", *_PENALTIES, "L-BFGS")),
        Contest("PoissonHard", "Poisson", 8, ("SISQOAdam", *_PENALTIES, "L-BFGS")),
        Contest("AdvectionWide", "Advection", 30, ("SISQOAdam", "Adam", "SOAP")),
    ],
    "limits": [
        Contest("Orthogonal", "Orthonormal layers", 4, _LIMITS),
        Contest("SpectralLimits", "Singular values", 4, _LIMITS),
        Contest("Monotone", "A monotone fit", 4, _LIMITS),
        Contest("Distance", "A limited slope †", 4, _LIMITS),
        Contest("Obstacle", "An obstacle", 8, ("SISQOAdam", *_PENALTIES)),
    ],
    "expectations": [
        Contest("RecallFloor", "A floor on recall", 4, _MEANS),
        Contest("Successor", "A KL budget †", 4, _MEANS),
    ],
}
CONTESTS = {contest.task: contest for group in GROUPS.values() for contest in group}
_HEADLINES = ("SolveKleinGordon", "Burgers", "PoissonHard", "Pendulum", "Orthogonal", "Distance", "RecallFloor")

Results = dict[str, list[Run]]  # by method, one for each seed


def is_peer(method: str) -> bool:
    return METHODS[method].axes is not None


def _tuned(run: Callable[..., Run], name: str, peer: str) -> Setting:
    """Where a looser fit to the constraints buys accuracy, a setting must first meet the task's tolerance."""
    task, axes, seconds = TASKS[name](), METHODS[peer].axes, min(CONTESTS[name].seconds, MOST_TUNING_SECONDS)
    assert axes is not None

    def score(setting: Setting) -> tuple[float, float]:
        found = run(name, peer, setting, tuning.SEED, seconds)
        return max(found.violation, task.tolerance), found.error

    return tuning.search(axes(task), score)


def tune(group: str, jobs: Jobs) -> None:
    pairs = [(contest.task, method) for contest in GROUPS[group] for method in contest.methods if is_peer(method)]
    tuning.store(jobs.spread(partial(_tuned, jobs.cached(train)), pairs))


def results(contests: list[Contest], jobs: Jobs) -> list[Results]:
    """The methods take turns, so that a drift in the machine's speed falls on all alike."""

    def call(contest: Contest, method: str, seed: int) -> tuple[str, str, Setting, int, float]:
        setting = tuning.stored(contest.task, method) if is_peer(method) else ()
        return contest.task, method, setting, seed, contest.seconds

    calls = [call(each, method, seed) for each in contests for seed in each.seeds for method in each.methods]
    runs = jobs.run(train, calls)
    return [
        {method: [runs[call(each, method, seed)] for seed in each.seeds] for method in each.methods}
        for each in contests
    ]


def _errors(runs: list[Run]) -> list[float]:
    return [run.error for run in runs]


def _cell(contest: Contest, found: Results, method: str) -> str:
    """Bold if it beats every method of the other side."""
    errors, violation = _errors(found[method]), median(run.violation for run in found[method])
    rivals = [_errors(runs) for other, runs in found.items() if is_peer(other) != is_peer(method)]
    is_coarse = min(run.error for runs in found.values() for run in runs) > 0.02
    form = ".1%" if TASKS[contest.task].is_classifier else ".3f" if is_coarse else ".1e"
    return f"{bold(spread(errors, form), wins(errors, rivals))} / {number(violation, '.0e')}"


def _heading(method: str) -> str:
    return method if is_peer(method) else f"`{method}`"


def comparison(group: str, jobs: Jobs) -> str:
    contests = GROUPS[group]
    methods = list(dict.fromkeys(method for contest in contests for method in contest.methods))
    rows = [
        [f"{each.label}, {each.seconds:g} s", *(_cell(each, found, name) if name in found else "" for name in methods)]
        for each, found in zip(contests, results(contests, jobs), strict=True)
    ]
    if group != "points":
        return table(["Task", *map(_heading, methods)], rows)
    for row, found in zip(rows, results(contests, jobs), strict=True):
        row.append(f"{max(run.error / run.least_error for run in found[methods[0]]):.1f}")
    return table(["Task", *map(_heading, methods), "Worst drift"], rows)


def headlines(jobs: Jobs) -> str:
    """Each contest's first method, against the best peer that does not use this library's step."""
    contests, rows = [CONTESTS[name] for name in _HEADLINES], []
    for contest, found in zip(contests, results(contests, jobs), strict=True):
        peers = [method for method in contest.methods if is_peer(method) and method != "Uniform points"]
        _, peer = min((median(_errors(found[method])), method) for method in peers)
        pair = {method: found[method] for method in (contest.methods[0], peer)}
        rows.append([contest.label, _heading(contest.methods[0]), *(_cell(contest, pair, each) for each in pair), peer])
    return table(["Task", "With", "Result", "The best peer's", "Peer"], rows)


def step_costs(jobs: Jobs) -> str:
    """From the numbers of steps that fit in the same time."""
    contests, rows = [*GROUPS["equations"], *GROUPS["limits"], *GROUPS["expectations"]], []
    for contest, found in zip(contests, results(contests, jobs), strict=True):
        base = found.get("Adam") or found["Cooper, plain"]
        ratios = {name: [a.steps / b.steps for a, b in zip(base, runs, strict=True)] for name, runs in found.items()}
        rows.append([contest.label, *(spread(ratios[name], ".1f") if name in found else "" for name in _LIMITS[:2])])
    return table(["Task", *map(_heading, _LIMITS[:2])], rows)
