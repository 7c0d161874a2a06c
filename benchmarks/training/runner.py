"""Decide which runs a comparison needs: tune the peers on one seed, then run the finalists on others."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from tqdm import tqdm

from .methods import METHODS, OURS, PEER_FAMILIES, PEERS, Method
from .store import Store
from .tasks import TASKS, Task
from .timing import Run

TUNING_SEED = 0
REPORT_SEEDS = (101, 102, 103)


def matching(pattern: str) -> list[Method]:
    """The methods of a family, or those whose label fits a shell-style pattern."""
    return [method for method in METHODS.values() if pattern == method.family or fnmatchcase(method.label, pattern)]


def finalists(trials: Mapping[Method, Run], task: type[Task]) -> list[Method]:
    """Pick the best one or two settings of one family from their tuning runs."""
    ranking = sorted(trials, key=lambda method: (trials[method].error, trials[method].violation))
    by_feasibility = sorted(ranking, key=lambda method: max(trials[method].violation, task.tolerance))
    if task.kind != "equalities":
        return (ranking if task.kind == "least squares" else by_feasibility)[:1]
    # A classifier gains accuracy by ignoring its constraints, so keep a setting that respects them too.
    return list(dict.fromkeys([ranking[0], *(by_feasibility if task.is_classifier else ranking)]))[:2]


def tuned(store: Store, task: str, family: str) -> list[Method]:
    """A family's finalists, or nothing while its tuning is incomplete."""
    grid = [method for method in PEERS if method.family == family and method.suits(TASKS[task])]
    trials = {method: run for method in grid if (run := store.load(task, method, TUNING_SEED))}
    return finalists(trials, TASKS[task]) if grid and len(trials) == len(grid) else []


def complete(store: Store, task: str, methods: Sequence[Method], seeds: Sequence[int], stage: str) -> None:
    jobs = [(method, seed) for seed in seeds for method in methods if store.load(task, method, seed) is None]
    if not jobs:
        return
    with tqdm(total=len(jobs), desc=f"{task}, {stage}", unit="run") as bar:
        for wait in (False, True):  # first take what no other process has claimed, then wait for the rest
            for method, seed in list(jobs):
                bar.set_postfix_str(f"{method.label}, seed {seed}")
                if store.ensure(task, method, seed, wait=wait):
                    jobs.remove((method, seed))
                    bar.update()


def run_task(store: Store, task: str, patterns: Sequence[str], seeds: Sequence[int], rerun: bool = False) -> None:
    """Fill the store. A peer family is tuned first; a peer named by its label runs as it is."""
    chosen: list[Method] = []
    for pattern in patterns:
        methods = [method for method in matching(pattern) if method.suits(TASKS[task])]
        if pattern in PEER_FAMILIES:
            complete(store, task, methods, [TUNING_SEED], f"tuning {pattern}")
            methods = tuned(store, task, pattern)
        chosen += [method for method in methods if method not in chosen]
    for method in chosen:
        if rerun and method.family == OURS:
            for seed in seeds:
                store.path(task, method, seed).unlink(missing_ok=True)
    complete(store, task, chosen, seeds, "report seeds")
