"""The paper's problem (43) with its published constants."""

from benchmarks.paper.methods.sisqo import run_exact, run_sisqo
from benchmarks.paper.problems.control import DistributedControl


def test_inexact_solves_beat_exact_ones_on_the_same_krylov_budget():
    problem = DistributedControl(grid=31, noise=1e-2)
    inexact = run_sisqo(problem, max_iterations=15)
    assert inexact.feasibility <= 1e-6
    assert inexact.stationarity <= 1e-2
    exact = run_exact(problem, budget=inexact.krylov_iterations)
    assert exact.krylov_iterations >= inexact.krylov_iterations
    assert inexact.feasibility < exact.feasibility
