"""A slight Jᵀy is added in pulses, which saves backward passes and must not change the answer."""

import copy

import pytest
import torch
from torch.nn.functional import normalize
from torch.optim import Adam

from sisqo_torch import Constrained
from tests.support import assert_identical, train_with_decay

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class UnitRows:
    """The nearest unit rows to targets of length 1.2 have y = 0.1. The noise is far larger than that force."""

    def __init__(self, rows=30):
        self.target = 1.2 * normalize(torch.randn(30, 10))
        self.noise = torch.logspace(-0.7, 0, 10).repeat(30, 1)
        self.W, self.free = normalize(self.target).requires_grad_(), torch.zeros(3, requires_grad=True)
        self.rows, self.backward_passes, self.factor = rows, 0, 1.0
        self.optimizer = Constrained(Adam([self.W, self.free], 2e-3), self.constraint)

    def constraint(self):
        values = self.factor * (self.W[: self.rows].square().sum(1) - 1)
        values.register_hook(self.count)
        return values

    def count(self, _):
        self.backward_passes += 1

    def loss(self):
        return (self.W - self.target + self.noise * torch.randn(30, 10)).square().sum() / 2 + self.free.sum()

    def train(self, steps):
        train_with_decay(self.optimizer, self.loss, steps, decays=False)


def test_pulses_save_backward_passes_and_carry_the_whole_force():
    problem, multipliers = UnitRows(), []
    problem.train(200)
    problem.backward_passes = 0
    for _ in range(100):
        problem.train(3)
        multipliers.append(problem.optimizer.multipliers.mean())
        assert problem.optimizer.report.violation < 1e-4
    assert problem.backward_passes < 1.6 * 300  # each step would otherwise take two, and some three
    assert torch.stack(multipliers).mean().item() == pytest.approx(0.1, rel=0.1)
    assert (problem.W - normalize(problem.target)).square().mean().sqrt() < 0.03
    assert problem.free.tolist() == pytest.approx([-500 * 2e-3] * 3, rel=1e-4)


def test_a_force_that_rules_its_own_entries_is_not_slight_beside_noise_on_the_others():
    problem = UnitRows(rows=1)
    problem.noise[0] = 0
    problem.train(100)
    problem.backward_passes = 0
    problem.train(100)
    assert problem.backward_passes >= 2 * 100


def between_pulses():
    problem = UnitRows()
    problem.train(41)
    before = problem.backward_passes
    problem.train(1)
    assert problem.backward_passes == before + 1
    return problem


def test_a_run_that_is_resumed_between_pulses_continues_exactly():
    problem, resumed = between_pulses(), UnitRows()
    resumed.target = problem.target
    resumed.W.data, resumed.free.data = problem.W.data.clone(), problem.free.data.clone()
    resumed.optimizer.load_state_dict(copy.deepcopy(problem.optimizer.state_dict()))
    for each in (problem, resumed):
        torch.manual_seed(1)
        each.train(25)
    assert_identical(resumed.W, problem.W)


def test_rows_that_are_nan_between_pulses_leave_the_run_able_to_go_on():
    problem = between_pulses()
    problem.factor = torch.nan
    problem.train(1)
    problem.factor = 1.0
    problem.train(20)
    assert problem.constraint().abs().max() < 1e-4
