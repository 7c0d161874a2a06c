"""Compare `Constrained`, with one setting, to tuned peers. Runs count steps."""

from collections.abc import Callable
from functools import partial
from statistics import median

from benchmarks import tuning
from benchmarks.cost.processes import in_fresh_processes
from benchmarks.jobs import Jobs
from benchmarks.tables import bold, number, spread, table, wins
from benchmarks.tuning import Axis, Setting

from . import weights
from .methods import PROPORTIONAL_GAINS
from .runs import Outcome, run
from .tasks import TASKS

SEEDS = (101, 102, 103, 104, 105)
_RATE, _FILTER_STEPS = 10**0.5, 600
_LABELS = {
    "Autoencoder": "A VAE's KL divergence, at a limit on its reconstruction error",
    "Sparse": "Test error, at a density of 15%",
    "Forgetting": "Test error of fine-tuning, within a KL budget",
    "Fair": "Log loss on Adult, with four gaps within ±0.02",
    "EveryExample": "Training loss, with a limit for each of 4,000 images",
    "SafePolicy": "A policy's distance to its goal, at a limit on its cost",
    "Conservation": "A neural operator's error, with each sample's mass kept",
    "RareClasses": "Test error, with a limit on each class's loss †",
    "Experts": "Test error of a mixture with balanced experts †",
}


def _tuned_on_means(measure: Callable[..., Outcome], name: str, _: str) -> Setting:
    """The best quality that meets the limits, or else the least excess, with plain ascent or with νPI."""

    def score(setting: Setting, gain: float) -> tuple[float, float]:
        found = measure(name, (*setting, ("proportional", gain)), tuning.SEED)
        return (0.0, found.quality) if found.is_met else (1.0, found.excess)

    axes = {"dual_rate": Axis(TASKS[name].dual_rate, _RATE), "lr_factor": Axis(1.0, _RATE)}
    found = [(tuning.search(axes, partial(score, gain=gain)), gain) for gain in PROPORTIONAL_GAINS]
    setting, gain = min(found, key=lambda pair: score(*pair))
    return *setting, ("proportional", gain)


def tune_means(jobs: Jobs) -> None:
    tuning.store(jobs.spread(partial(_tuned_on_means, jobs.cached(run)), [(name, "Cooper") for name in TASKS]))


def means(jobs: Jobs) -> str:
    """Both sides get the learning rate that was best for Cooper."""
    peers = {name: tuning.stored(name, "Cooper") for name in TASKS}
    sides = {name: ((("lr_factor", dict(peer)["lr_factor"]),), peer) for name, peer in peers.items()}
    runs, rows = jobs.run(run, [(name, side, seed) for name in TASKS for seed in SEEDS for side in sides[name]]), []
    for name in TASKS:
        own, peer = ([runs[name, side, seed] for seed in SEEDS] for side in sides[name])
        ratios = [ours.milliseconds / theirs.milliseconds for ours, theirs in zip(own, peer, strict=True)]
        rows.append([_LABELS[name], _cell(own, peer), _cell(peer, own), spread(ratios, ".2f")])
    return table(["Task", "`Constrained`", "Cooper", "Time, over Cooper's"], rows)


def _cell(runs: list[Outcome], rivals: list[Outcome]) -> str:
    qualities, met = [each.quality for each in runs], sum(each.is_met for each in runs)
    is_ahead = 2 * met > len(runs) and wins(qualities, [[each.quality for each in rivals]])
    return f"{bold(spread(qualities, '#.3g'), is_ahead)} / {met}"


def _tuned_on_filters(measure: Callable[..., weights.Filters], _: str, peer: str) -> Setting:
    def score(setting: Setting) -> float:
        return measure(peer, dict(setting)["lr"], tuning.SEED, _FILTER_STEPS).error

    return tuning.search({"lr": Axis(weights.METHODS[peer][1], _RATE)}, score)


def tune_filters(jobs: Jobs) -> None:
    peers = [("Filters", name) for name in weights.METHODS if name != "Constrained"]
    tuning.store(jobs.spread(partial(_tuned_on_filters, jobs.cached(weights.filters)), peers))


def filters(jobs: Jobs) -> str:
    rates = {
        name: lr if name == "Constrained" else dict(tuning.stored("Filters", name))["lr"]
        for name, (_, lr) in weights.METHODS.items()
    }
    runs = jobs.run(weights.filters, [(name, lr, seed, _FILTER_STEPS) for seed in SEEDS for name, lr in rates.items()])
    rows = []
    for name, lr in rates.items():
        errors, along, last, times = zip(*(runs[name, lr, seed, _FILTER_STEPS] for seed in SEEDS), strict=True)
        violations = (number(median(each), ".0e") for each in (along, last))
        rows.append([name, spread(errors, ".1%"), *violations, spread(times, ".1f")])
    return table(["Method", "Test error", "Violation along the run", "At its end", "Milliseconds for a step"], rows)


def _cost(kind: str | None, seed: int, is_for_memory: bool) -> weights.Cost:
    return weights.Cost(*in_fresh_processes(weights.cost, (kind, seed, 21, 6, is_for_memory))[0])


def transformer(jobs: Jobs) -> str:
    rows = []
    costs = jobs.run(_cost, [(kind, seed, False) for seed in SEEDS for kind in weights.KINDS])
    peaks = jobs.run(_cost, [(kind, seed, True) for seed in SEEDS for kind in (None, *weights.KINDS)])
    for kind in weights.KINDS:
        own = [costs[kind, seed, False] for seed in SEEDS]
        times = [each.seconds / (each.seconds - each.own_seconds) for each in own]
        memory = [peaks[kind, seed, True].megabytes / peaks[None, seed, True].megabytes for seed in SEEDS]
        violation = number(median(each.violation for each in own), ".0e")
        rows.append([kind.capitalize(), spread(times, ".2f"), spread(memory, ".2f"), violation])
    return table(["Constraint", "Time", "Peak memory", "Violation"], rows)
