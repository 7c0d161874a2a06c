import pytest

from benchmarks.cutest.__main__ import main
from benchmarks.cutest.problem import Problem
from benchmarks.cutest.solvers import ipopt_objective, run_sisqo


# Hock and Schittkowski's optima. HS63's loss is concave, and BT7's leads away from its constraints.
@pytest.mark.parametrize(
    ("name", "optimum"), [("HS5", -1.9132230), ("HS63", 961.71517), ("HS71", 17.014017), ("BT7", 306.5)]
)
def test_both_solvers_reach_the_published_optimum(name, optimum):
    problem = Problem(name)
    assert ipopt_objective(problem) == pytest.approx(optimum, rel=1e-6)
    assert run_sisqo(problem, optimum, noise=1e-2, seed=0, most_steps=150).solved


def test_a_run_that_is_cut_short_does_not_count(capsys):
    main(["--problems", "HS21", "HS1", "--steps", "3"])
    assert "Solved 1 of 2." in capsys.readouterr().out
