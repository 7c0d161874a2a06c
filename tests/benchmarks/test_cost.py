"""The cost benchmark's logic and counts. Times are never asserted on."""

import gc
import itertools
import mmap
import sys

import pytest
import torch
import torch.distributed as dist

from benchmarks.cost import iteration, memory, meters, scaling, sharded, step
from benchmarks.cost.__main__ import main
from benchmarks.cost.problems import network, ring
from benchmarks.cost.processes import in_fresh_processes
from benchmarks.cost.solve import within_step
from benchmarks.training.tasks import TASKS
from sisqo_torch import SISQO
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.ranks import ProcessGroupRanks
from sisqo_torch.step.termination import Tests as Termination
from tests.support import vector

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def test_jobs_alternate_and_are_timed_per_unit(monkeypatch):
    clock, order = itertools.count(step=6), []
    monkeypatch.setattr(meters, "now", lambda device: next(clock))
    jobs = [lambda: order.append("a") or 2, lambda: order.append("b") or 3]
    assert meters.interleaved(jobs, 2, "cpu") == [3, 2]
    assert order == ["a", "b", "a", "b"]


@pytest.mark.parametrize("setting", iteration.SETTINGS)
def test_a_borrowed_solve_runs_its_tests_and_two_products_per_iteration(setting, monkeypatch):
    checks, passed = [], Termination.passed
    monkeypatch.setattr(Termination, "passed", lambda *arguments: checks.append(1) or passed(*arguments))

    def experiment(solve):
        counts = []
        for job in (solve.iterate, solve.multiply):
            before = solve.linearization.products, len(checks)
            counts.append((job(5), solve.linearization.products - before[0], len(checks) - before[1]))
        return counts

    def start():
        problem, options = network(8, 32, "cpu"), iteration.SETTINGS[setting]
        return problem, SISQO(problem.parameters, problem.constraint, 0.1, jacobian="matrix_free", options=options)

    (problem, optimizer), (undisturbed, other) = start(), start()
    assert within_step(lambda: problem.step(optimizer), experiment) == [(5, 10, 5), (5, 10, 0)]
    undisturbed.step(other)
    assert torch.equal(vector(problem.parameters), vector(undisturbed.parameters))


def test_a_step_is_split_into_disjoint_parts(monkeypatch):
    clock, original = itertools.count(), Linearization.apply
    monkeypatch.setattr(meters, "now", lambda device: next(clock))
    cost = step.measure(TASKS["Convection"], 4, "cpu")
    # Each reading of the clock is one tick, so every timed call adds one to its own part and two to the whole.
    assert cost.loss == 1 and cost.constraints >= 3
    assert cost.ours == 2 * (cost.loss + cost.constraints) + cost.penalty
    assert cost.products >= 112 / 4 + 1
    assert Linearization.apply is original


def test_growth_is_taken_between_tenfold_sizes_only():
    def cost(n, m, peak, iteration, vector_work):
        return scaling.Cost(n, m, 0.0, 0.0, peak, iteration, vector_work)

    costs = [cost(100, 7, 1, 1, 1), cost(10, 5, 10, 1, 1), cost(100, 50, 10**7, 8, 4), cost(1000, 500, 10**8, 80, 80)]
    assert [figure.value for figure in scaling.figures(costs)] == [2, 10, 0.5]


def test_the_ring_has_the_size_asked_for():
    problem = ring(24, 6, "cpu")
    jacobian = torch.func.jacrev(problem.constraint.fn)(*problem.parameters)
    assert jacobian.shape == (6, 24) and torch.linalg.matrix_rank(jacobian) == 6


@linux_only
def test_a_leak_shows_as_growth(monkeypatch):
    """A tensor could reuse what earlier tests have freed, so the leak is of new pages."""
    leaked = []

    def leak(_):
        leaked.append(mmap.mmap(-1, 4 * 10**7))
        torch.frombuffer(leaked[-1], dtype=torch.uint8).fill_(1)

    monkeypatch.setattr(SISQO, "step", leak)
    gc.collect()
    assert memory.growth(memory.measure("SISQO", 5, "cpu")) == pytest.approx(160, rel=0.1)


@pytest.mark.skipif(not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo")
def test_a_sharded_iteration_sends_one_parameter_vector_and_a_few_scalars(monkeypatch, tmp_path):
    """A group of one sends what each rank of a larger one does, and needs no second interpreter."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setattr(
        "sisqo_torch.optim.holder.connect", lambda _, *place: ProcessGroupRanks(place[0], True, place[1])
    )
    problem = network(8, 64, "cpu")
    dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    try:
        optimizer = SISQO(problem.parameters, problem.constraint, 0.1, distributed="sharded")
        collectives, sent_bytes = within_step(lambda: problem.step(optimizer), sharded.traffic_per_iteration)
    finally:
        dist.destroy_process_group()
    assert collectives == 3
    assert 4 * problem.size < sent_bytes < 4 * problem.size + 8 * 64  # a 7 × 7 Gram matrix and some maxima


def test_a_failed_process_is_reported():
    with pytest.raises(RuntimeError, match="exit codes"):
        in_fresh_processes(sys.exit, [3])


def test_a_quick_run_writes_a_report(tmp_path):
    main(["iteration", "--quick", "--output", str(tmp_path)])
    text = (tmp_path / "iteration-quick.md").read_text(encoding="utf-8")
    assert "| reduced |" in text and "| full |" in text and text.count("iteration over products") == 2


@pytest.mark.parametrize("arguments", [["speed"], ["--device", "abacus"]])
def test_bad_arguments_are_refused(arguments, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert repr(arguments[-1]) in capsys.readouterr().err
