"""The search for the face, on projections onto Ad ≤ room whose solves are written out here."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

from sisqo_torch.qp.face_search import Found, best_face, without_worst
from sisqo_torch.ranks import ALONE

MU = 1e-9


class Projection:
    """A cosine series must stay under a curve at 200 points, so neighbouring rows are all but equal."""

    def __init__(self, seed):
        torch.manual_seed(seed)
        points = torch.linspace(0, torch.pi, 200, dtype=torch.float64)
        self.rows = (points[:, None] * torch.arange(10)).cos() / (1 + torch.arange(10)) ** 2
        self.room, self.target = 0.01 * (2 + (7 * points).sin()), 1 + torch.randn(10, dtype=torch.float64).abs()
        self.matrix = self.rows @ self.rows.T + MU * torch.eye(200)
        self.excess, self.met = self.rows @ self.target - self.room, []
        self.violated = (self.excess > 0).double()

    def solve(self, sides):
        on, y = sides != 0, torch.zeros_like(sides)
        y[on] = torch.linalg.solve(self.matrix[on][:, on], self.excess[on])
        crossing = (self.excess - self.matrix @ y).clamp_min(0) * ~on
        squares = ALONE.request([y.clamp_max(0).square().sum(), crossing.square().sum()])
        self.met.append(Found(sides, y, y < 0, crossing, squares))
        return self.met[-1]

    def solution(self):
        root = np.linalg.cholesky(self.matrix.numpy())
        y = nnls(root.T, np.linalg.solve(root, self.excess.numpy()), maxiter=10_000)[0]
        return self.target - torch.from_numpy(y) @ self.rows


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_cheap", [False, True])
def test_nearly_equal_rows_take_few_solves_to_scipys_solution(seed, is_cheap):
    problem = Projection(seed)
    found = best_face(problem.solve, torch.zeros(200, dtype=torch.float64), 8, is_cheap, ALONE)
    assert found.error == 0 and found is problem.met[-1]
    torch.testing.assert_close(problem.target - found.duals @ problem.rows, problem.solution(), rtol=0, atol=1e-5)


def test_a_search_that_is_cut_short_returns_the_least_wrong_face_that_it_solved():
    passed_over_the_last = 0
    for most in range(1, 5):
        problem = Projection(0)
        found = best_face(problem.solve, torch.zeros(200, dtype=torch.float64), most, True, ALONE)
        assert len(problem.met) == most and found.error == min(each.error for each in problem.met) > 0
        passed_over_the_last += found.error < problem.met[-1].error
    assert passed_over_the_last


def test_only_the_most_wrong_row_leaves():
    problem = Projection(0)
    found = problem.solve(problem.violated)
    assert found.leaving.sum() > 1
    assert (found.sides - without_worst(found, ALONE)).nonzero().flatten().tolist() == [found.duals.argmin().item()]
