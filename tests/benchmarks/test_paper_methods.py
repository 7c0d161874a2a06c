"""The reporting rule and the methods that SISQO is compared with."""

import pytest
import torch

from benchmarks.paper.methods.ipopt import run_ipopt
from benchmarks.paper.methods.subgrad import run_subgrad
from benchmarks.paper.outcome import Incumbent
from benchmarks.paper.problems.base import Definition
from benchmarks.paper.problems.cutest import CUTEST, CutestProblem, Entry


def test_incumbent_is_the_last_feasible_iterate_or_else_the_most_feasible():
    incumbent = Incumbent(torch.zeros(2, 1))
    for index, errors in enumerate([(1, 1), (1e-9, 1e-3), (1e-7, 1e-2), (1e-5, torch.nan)]):
        incumbent.offer(torch.full((2, 1), float(index)), torch.tensor(errors))
    assert incumbent.x.flatten().tolist() == [2, 1]


def test_subgrad_takes_the_papers_steps(monkeypatch):
    def define(size, device):
        return Definition(torch.tensor([3.0], dtype=torch.float64), lambda x: (x**2).sum(-1), lambda x: 2 * x**2 - 2)

    monkeypatch.setitem(CUTEST, "parabola", Entry(define, 1, 1))
    monkeypatch.setattr("benchmarks.paper.methods.subgrad.CUTEST_MERIT_PARAMETERS", (1e-3, 0.25))
    outcome = run_subgrad(CutestProblem("parabola"), budget=1)
    # L = 2 and Γ = 4, so each of the two steps multiplies x by 1 - τ.
    assert (outcome.iterations, outcome.merit_parameter) == (2, 0.25)
    assert outcome.objective == pytest.approx((3 * 0.75**2) ** 2)


def test_ipopt_reaches_a_published_optimum():
    outcome = run_ipopt(CutestProblem("ORTHREGC", 10))
    assert outcome.solved
    assert outcome.objective == pytest.approx(0.399058640, abs=1e-6)
