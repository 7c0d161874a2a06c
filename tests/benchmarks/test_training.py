import math
import time
from dataclasses import replace

import pytest
import torch
from filelock import FileLock

from benchmarks.training import noise_floor
from benchmarks.training import store as store_module
from benchmarks.training.__main__ import main
from benchmarks.training.methods import METHODS, Method
from benchmarks.training.methods.equalities import HEADLINE
from benchmarks.training.runner import finalists, matching, run_task
from benchmarks.training.store import Store
from benchmarks.training.tasks import TASKS, Pendulum, PoissonHard, Spring
from benchmarks.training.timing import Run, Sample, train

SMOOTH = ["SolvePoisson", "SolveConvection", "SolveKleinGordon", "SolveKovasznay", "SolveBeam"]
PENALTIES = matching("penalty")


@pytest.fixture(autouse=True)
def seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)


def finished(error, violation=1e-2):
    return Run(10, [Sample(0.0, 1.0, 1.0), Sample(8.0, error, violation)])


@pytest.fixture
def trained(monkeypatch):
    """Replace training by a stub that favours later settings, and list its calls."""
    calls = []

    def stub(task, method, seed, seconds, device):
        calls.append((method, seed))
        return finished(1 / (1 + list(METHODS).index(method.label)))

    monkeypatch.setattr(store_module, "train", stub)
    return calls


@pytest.mark.parametrize("name", ["Spring", "PoissonBoundary", "PoissonHard", "Convection", "AdvectionWide", *SMOOTH])
def test_true_solution_satisfies_its_equations(name):
    task = TASKS[name]()
    assert task.violation() > 1e-2
    task.predict = task.exact
    assert task.violation() < 1e-5
    assert task.error() < 1e-6
    noise = 0.05**2 if hasattr(task, "observed") else 0
    assert task.full_loss().item() == pytest.approx(noise, rel=0.3, abs=1e-9)


def test_pendulum_trajectory_satisfies_its_constraints():
    task, h = Pendulum(), 1e-3
    task.cast(torch.float64)
    before, here, after = (task.exact(task.nodes + shift).flatten() for shift in (-h, 0, h))
    task.motion = lambda: (here, (after - before) / (2 * h), (after - 2 * here + before) / h**2)
    assert task.violation() > 0.1
    task.net.coefficients.data = torch.tensor(task.true_coefficients)
    assert task.violation() < 1e-3


@pytest.mark.parametrize("task_type", [Spring, Pendulum])
def test_noise_floor_comes_from_the_noise(task_type):
    task = task_type()
    assert 1e-4 < task.noise_floor() < 5e-2
    task.observed = task.exact(task.times)
    assert task.noise_floor() < 1e-5


@pytest.mark.parametrize("name", sorted(set(TASKS) - {"FairIncome"}))  # that one downloads its data
def test_only_the_minibatch_loss_draws_random_numbers(name):
    task = TASKS[name]()
    state = torch.get_rng_state()
    task.error(), task.violation(), task.full_loss()
    assert torch.equal(torch.get_rng_state(), state)
    assert task.loss() != task.loss()


@pytest.mark.parametrize("label", ["penalty-w100-lr0.01", "cooper-w100-dual0.01", "lbfgs-w100-then100"])
def test_peers_reduce_the_violation(label):
    task = PoissonHard()
    start, step = task.violation(), METHODS[label].start(task)
    for progress in [0.0] * 20 + [0.5] * 5:
        step(progress)
    assert task.violation() < 0.9 * start


def test_clock_stops_while_measuring(monkeypatch):
    now = 0.0

    def tick(seconds):
        nonlocal now
        now += seconds
        return math.nan

    monkeypatch.setattr(time, "process_time", lambda: now)
    monkeypatch.setattr(Spring, "error", lambda self: tick(1000))
    run = train(Spring, Method("penalty", "idle", lambda task: lambda progress: tick(1), bool), seed=0, seconds=100)
    assert (run.steps, len(run.history), run.history[-1].time) == (100, 26, 100)
    assert run.error == math.inf


def test_classifiers_keep_a_nearly_feasible_finalist():
    a, b, c, d = PENALTIES[:4]
    trials = {d: finished(0.05, 1e-5), c: finished(0.04, 5e-4), b: finished(0.03), a: finished(0.02)}
    assert finalists(trials, Spring) == [a, b]
    assert finalists(trials, TASKS["ClassShares"]) == [a, c]
    assert finalists(trials, TASKS["Monotone"]) == [c]


def test_runner_tunes_once_and_resumes(tmp_path, trained):
    store = Store(tmp_path)
    run_task(store, "Spring", ["penalty", HEADLINE.label], [101])
    reported = [PENALTIES[-1], PENALTIES[-2], HEADLINE]
    assert trained == [(method, 0) for method in PENALTIES] + [(method, 101) for method in reported]

    trained.clear()
    run_task(store, "Spring", ["penalty", HEADLINE.label], [101, 102])
    assert trained == [(method, 102) for method in reported]

    trained.clear()
    run_task(store, "Spring", ["penalty", HEADLINE.label], [101], rerun=True)
    assert trained == [(HEADLINE, 101)]
    assert replace(store, seconds=1).load("Spring", HEADLINE, 101) is None


def test_a_claimed_run_is_left_to_its_owner(tmp_path, trained):
    store = Store(tmp_path)
    with FileLock(store.path("Spring", HEADLINE, 1).with_suffix(".lock")):
        assert not store.ensure("Spring", HEADLINE, 1, wait=False)
    assert not trained
    assert store.ensure("Spring", HEADLINE, 1, wait=False)


def test_a_run_whose_decomposition_fails_counts_as_diverged():
    def step(progress):
        if 0 < progress < 0.9:  # not in the rehearsal
            torch.linalg.cholesky(-torch.eye(2))

    run = train(Spring, replace(HEADLINE, start=lambda task: step), seed=0, seconds=5.0)
    assert run.steps == 1 and run.error == run.violation == math.inf


def test_report_copes_with_missing_and_diverged_runs(tmp_path):
    store = Store(tmp_path)
    for seed, error in ((101, 0.01), (102, math.inf), (103, 0.02)):
        store.save("Spring", HEADLINE, seed, finished(error))
    main(["--report-only", "--tasks", "Spring", "PoissonHard", "--output", str(tmp_path)])
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "| SISQOAdam | 2.00e-02 | 1.00e-02 | inf | 10 | 3 |" in report
    assert (tmp_path / "curves.png").exists()


def test_the_time_to_the_noise_floor_is_that_of_the_shortest_run_that_ends_there(tmp_path, monkeypatch, capsys):
    def stub(task, method, seed, seconds, device):
        return finished(0.0 if seconds >= 2 and method.label != "SISQOAdam" else 1.0)

    monkeypatch.setattr(store_module, "train", stub)
    noise_floor.main(["--seeds", "1", "--budgets", "4", "1", "2", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "| Spring | SISQOGaussNewton-data | 2 |" in printed and "| Pendulum | SISQOAdam | inf |" in printed
