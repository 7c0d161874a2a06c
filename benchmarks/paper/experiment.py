"""Runs every method on every problem, noise level and seed, with the paper's budgets."""

import itertools
from collections.abc import Collection
from functools import partial
from pathlib import Path

from tqdm import tqdm

from benchmarks.paper.cache import cached
from benchmarks.paper.config import Config
from benchmarks.paper.methods.ipopt import run_ipopt
from benchmarks.paper.methods.sisqo import run_exact, run_measured, run_robust, run_sisqo
from benchmarks.paper.methods.subgrad import run_subgrad
from benchmarks.paper.outcome import Outcome, Results, Run
from benchmarks.paper.problems.cutest import CUTEST, CutestProblem

BUDGETED = ("SISQO_exact", "Subgrad")


def plan(config: Config) -> list[Run]:
    """The runs in order. Seeds come outermost, so that an interrupted experiment has whole seeds to report."""
    methods = set(config.methods)
    if methods.intersection(BUDGETED):
        methods.add("SISQO")
    runs = [Run(name, "IPOPT", 0.0, 0) for name in config.problems if name in CUTEST and "IPOPT" in methods]
    for seed, noise, name in itertools.product(range(config.seeds), config.noise, config.problems):
        order = ("SISQO", *BUDGETED, "SISQO_measured", "robust") if name in CUTEST else ("SISQO", *BUDGETED)
        runs += [Run(name, method, noise, seed) for method in order if method in methods]
    return runs


def run_experiment(config: Config, directory: Path, rerun: Collection[str] = ()) -> Results:
    """All outcomes, from ``directory`` where it has them, except for the methods in ``rerun``."""
    results: Results = {}
    with tqdm(plan(config), unit="run") as progress:
        for run in progress:
            label = f"{run.problem}-{run.method}-noise{run.noise:g}-seed{run.seed}"
            progress.set_postfix_str(label)
            job = _job(config, run, results)
            settings = {**run._asdict(), "size": config.size(run.problem), "device": config.device, **job.keywords}
            results[run] = cached(directory, label, settings, job, refresh=run.method in rerun)
    return results


def _job(config: Config, run: Run, results: Results) -> partial[Outcome]:
    """The call that performs a run. Its keywords are the run's limits, which belong in the cache key."""
    problem = config.problem(run.problem, run.noise)
    if run.method == "IPOPT":
        assert isinstance(problem, CutestProblem)
        return partial(run_ipopt, problem, max_iterations=config.max_iterations)
    if run.method not in BUDGETED:
        method = {"SISQO": run_sisqo, "SISQO_measured": run_measured, "robust": run_robust}[run.method]
        return partial(method, problem, run.seed, max_iterations=config.max_iterations, max_krylov=config.max_krylov)
    budget = results[run._replace(method="SISQO")].krylov_iterations
    if run.method == "Subgrad":
        return partial(run_subgrad, problem, run.seed, budget=budget)
    return partial(run_exact, problem, run.seed, budget=budget, max_krylov=config.max_krylov)
