import pytest

from benchmarks.cutest.problem import Problem
from benchmarks.cutest.solvers import ipopt_objective, run_sisqo


# Hock and Schittkowski's optima. HS63's loss is concave, and BT7's leads away from its constraints.
@pytest.mark.parametrize(
    ("name", "optimum"), [("HS5", -1.9132230), ("HS63", 961.71517), ("HS71", 17.014017), ("BT7", 306.5)]
)
def test_both_solvers_reach_the_published_optimum(name, optimum):
    problem = Problem(name)
    assert ipopt_objective(problem) == pytest.approx(optimum, rel=1e-6)
    assert run_sisqo(problem, noise=1e-2, seed=0, most_steps=150).matches(optimum)


def test_a_run_stops_by_its_own_test_and_one_that_is_cut_short_does_not_count():
    easy, hard = (run_sisqo(Problem(name), noise=1e-2, seed=0, most_steps=10) for name in ("HS4", "HS1"))
    assert easy.has_converged and easy.steps < 10 and easy.matches(8 / 3)
    assert not hard.has_converged and not hard.matches(0.0)
