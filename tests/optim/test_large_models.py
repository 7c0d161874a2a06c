"""Large models trade products for memory, and must come out as small ones do."""

import copy

import pytest
import torch

from sisqo_torch import SISQO, Constraint, SISQOAdam
from tests.support import Regression, assert_identical, at_once, each_jacobian, each_optimizer, residual, vector

CASES = ["plain", "groups", "limits", "redrawn", "clears the gradients"]


def build(case, method, jacobian, device):
    problem = Regression(device, torch.float64)
    first, *rest = problem.net.parameters()
    groups = [{"params": [first], "lr": 0.0}, {"params": rest}] if case == "groups" else problem.net.parameters()

    def rows():
        if case == "clears the gradients":
            problem.net.zero_grad()
        return residual(problem.net, problem.points)

    constraint = Constraint(rows, lower=0.0) if case == "limits" else rows
    decay = {} if method is SISQO else {"weight_decay": 0.1}
    return problem, method(groups, constraint, lr=0.02, jacobian=jacobian, options=at_once(), **decay)


def take_step(problem, optimizer, index):
    optimizer.zero_grad()
    problem.loss(index).backward()
    optimizer.step()


@each_optimizer
@each_jacobian
@pytest.mark.parametrize("case", CASES)
def test_the_iterates_are_the_same(case, jacobian, method, device64, monkeypatch):
    def run():
        problem, optimizer = build(case, method, jacobian, device64)
        for index in range(8):
            if case == "redrawn":
                problem.points = problem.batches[index, :3]
            optimizer.param_groups[-1]["lr"] = 0.0 if index == 5 else 0.02
            take_step(problem, optimizer, index)
        return vector(problem.net.parameters()), optimizer.report.jacobian_products

    usual, usual_products = run()
    monkeypatch.setattr("sisqo_torch.flat._LARGE", 0)
    lean, lean_products = run()
    torch.testing.assert_close(lean, usual, rtol=1e-7, atol=1e-9)
    if case == "plain" and jacobian == "matrix_free":
        assert lean_products == usual_products + (3 if method is SISQOAdam else 1)


def test_a_step_that_fails_at_its_trial_point_changes_nothing(device64, monkeypatch):
    monkeypatch.setattr("sisqo_torch.flat._LARGE", 0)
    problem, calls_left = Regression(device64, torch.float64), [1000]

    def rows():
        calls_left[0] -= 1
        if calls_left[0] < 0:
            raise KeyError("no data")
        return residual(problem.net, problem.points)

    optimizer = SISQOAdam(problem.net.parameters(), rows, jacobian="matrix_free")
    for index in range(3):
        take_step(problem, optimizer, index)
    before = copy.deepcopy((problem.net.state_dict(), optimizer.state_dict()))
    calls_left[0] = 1
    with pytest.raises(KeyError):
        take_step(problem, optimizer, 3)
    assert_identical((problem.net.state_dict(), optimizer.state_dict()), before)


@each_optimizer
@pytest.mark.parametrize("large", [False, True])
def test_a_redrawn_constraint_that_clears_the_gradients_loses_no_step(method, large, device64, monkeypatch):
    def run(case):
        problem, optimizer = build(case, method, "dense", device64)
        for index in range(4):
            problem.points = problem.batches[index // 2, :3]
            take_step(problem, optimizer, index)
        return problem.values()

    monkeypatch.setattr("sisqo_torch.flat._LARGE", 0 if large else 2**21)
    torch.testing.assert_close(run("clears the gradients"), run("plain"), rtol=1e-7, atol=1e-9)
