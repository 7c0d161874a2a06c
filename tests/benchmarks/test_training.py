import math
import time

import pytest
import torch

from benchmarks.training import contests
from benchmarks.training.methods import METHODS
from benchmarks.training.methods.base import Method
from benchmarks.training.tasks import TASKS, Pendulum, PoissonHard, Spring
from benchmarks.training.timing import Run, train

SMOOTH = ["SolvePoisson", "SolveConvection", "SolveKleinGordon", "SolveKovasznay", "SolveBeam"]


@pytest.mark.parametrize("name", ["Spring", "PoissonHard", "Convection", "AdvectionWide", *SMOOTH])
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


@pytest.mark.parametrize("name", TASKS)
def test_only_the_minibatch_loss_draws_random_numbers(name):
    task = TASKS[name]()
    state = torch.get_rng_state()
    task.error(), task.violation(), task.full_loss()
    assert torch.equal(torch.get_rng_state(), state)
    assert task.loss() != task.loss()


@pytest.mark.parametrize("name", ["Adam", "Cooper", "L-BFGS"])
def test_a_peer_reduces_the_violation_of_the_block_that_it_weighs(name):
    def edge_after(weight):
        torch.manual_seed(0)
        task = PoissonHard()
        setting = {key: axis.start for key, axis in METHODS[name].axes(task).items()} | {"weight1": weight}
        step = METHODS[name].start(task, **setting)
        for progress in [0.0] * 40 + [0.5] * 3:
            step(progress)
        return task.edge_mismatch().norm()

    assert edge_after(1e4) < edge_after(1e-2) / 2


def test_clock_stops_while_measuring(monkeypatch):
    now = 0.0

    def tick(seconds):
        nonlocal now
        now += seconds
        return 0.5

    monkeypatch.setattr(time, "process_time", lambda: now)
    monkeypatch.setattr(Spring, "error", lambda self: tick(1000))
    monkeypatch.setitem(METHODS, "idle", Method(lambda task: lambda progress: tick(1)))
    assert train("Spring", "idle", (), seed=0, seconds=100).steps == 100


def test_a_run_whose_decomposition_fails_counts_as_diverged(monkeypatch):
    def step(progress):
        if 0 < progress < 0.9:  # not in the rehearsal
            torch.linalg.cholesky(-torch.eye(2))

    monkeypatch.setitem(METHODS, "failing", Method(lambda task: step))
    run = train("Spring", "failing", (), seed=0, seconds=5.0)
    assert run.steps == 1 and run.error == run.violation == math.inf


def test_a_peer_must_meet_the_tolerance_before_its_error_counts():
    def run(name, peer, setting, seed, seconds):
        weight = dict(setting)["weight0"]
        return Run(error=weight, violation=0.5 / weight, steps=1, least_error=weight)

    assert dict(contests._tuned(run, "Monotone", "Adam"))["weight0"] == 1000
    assert dict(contests._tuned(run, "PoissonHard", "Adam"))["weight0"] < 1


@pytest.mark.parametrize(("peer_errors", "winners"), [((4, 5, 6), [0]), ((2.5, 5, 6), []), ((0.1, 0.2, 0.9), [2])])
def test_only_a_result_outside_the_other_sides_range_is_bold(peer_errors, winners, monkeypatch):
    class Given:
        def run(self, function, calls):
            errors = {"SISQOAdam": (1, 2, 3), "Adam": (7, 8, 9), "SOAP": peer_errors}
            return {call: Run(errors[call[1]][call[3] - 101], 0.0, 1, 0.0) for call in calls}

    monkeypatch.setitem(contests.GROUPS, "one", [contests.CONTESTS["AdvectionWide"]])
    cells = contests.comparison("one", Given()).splitlines()[-1].split("|")[2:-1]
    assert [index for index, cell in enumerate(cells) if "**" in cell] == winners
