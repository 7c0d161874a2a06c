import warnings

import pytest
import torch

from sisqo_torch import SISQO, ConstraintWarning, Options
from tests.support import Regression, at_once, each_jacobian, each_optimizer


def messages(optimizer, loss, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    assert all(warning.category is ConstraintWarning for warning in caught)
    return [str(warning.message) for warning in caught]


@each_optimizer
@each_jacobian
@pytest.mark.parametrize("kind", ["contradictory", "no real root"])
def test_infeasible_constraints_warn_once_and_by_name(device, method, jacobian, kind):
    x = torch.tensor([0.5, 0.3, -0.2], device=device, requires_grad=True)
    bad = (lambda: torch.stack([x[0] - 1, x[0] + 1])) if kind == "contradictory" else lambda: x[0] ** 2 + 1
    optimizer = method([x], {"fine": lambda: x[1] - 0.25, "bad": bad}, lr=0.01, jacobian=jacobian, options=at_once())
    (message,) = messages(optimizer, lambda: x.square().sum(), 150)
    assert "infeasible" in message and "'bad'" in message
    assert x[0].abs() < 0.1  # the least violation is at 0


@each_optimizer
def test_solves_that_keep_hitting_their_limit_warn_once(device64, method):
    x, matrix = torch.randn(30, device=device64).double().requires_grad_(), torch.randn(20, 30).double().to(device64)
    options = at_once(max_krylov_iterations=1, kappa=1e-6)
    optimizer = method(
        [x], lambda: matrix @ x - 1, lr=0.01, jacobian="matrix_free", preconditioner=None, options=options
    )
    (message,) = messages(optimizer, lambda: (x - 1).square().sum(), 45)
    assert "iteration limit" in message and "max_krylov_iterations" in message
    assert optimizer.report.fallback and optimizer.report.test is None


def test_a_collapse_of_the_merit_parameter_warns_once(device64):
    x = torch.tensor([0.0, 1.0], dtype=torch.float64, device=device64, requires_grad=True)
    optimizer = SISQO([x], lambda: x[0] - 1, lipschitz=1.0, jacobian_lipschitz=0.0, options=Options.paper(kappa=1e-12))
    (message,) = messages(optimizer, lambda: 1e10 * x[0] + x[1] ** 2 / 2, 5)
    assert "merit parameter" in message


@each_optimizer
def test_a_sound_run_is_silent(device, method):
    task = Regression(device)
    assert not messages(task.optimizer(method), lambda: task.net(task.batches[0]).square().mean(), 120)
