import pytest
import torch

from sisqo_torch import ConstraintWarning
from tests.support import Regression, each_gradient_optimizer, each_jacobian, each_optimizer, residual


@each_gradient_optimizer
@each_jacobian
def test_linear_constraints_are_restored_by_the_least_change(device64, method, jacobian):
    matrix, start = torch.randn(4, 9).double().to(device64), torch.randn(9).double().to(device64)
    x = start.clone().requires_grad_()
    record = method([x], lambda: matrix @ x - 5, lr=1.0, jacobian=jacobian).restore_feasibility(tol=1e-11)
    assert record.converged and record.violation == (matrix @ x - 5).abs().max().item() <= 1e-11
    assert record.initial_violation == (matrix @ start - 5).abs().max().item()
    torch.testing.assert_close(x.detach(), start + torch.linalg.pinv(matrix) @ (5 - matrix @ start))


@each_optimizer
def test_a_network_is_restored_after_the_learning_rate_has_reached_zero(device, method):
    task = Regression(device, points=8)
    optimizer = task.optimizer(method)
    optimizer.param_groups[0]["lr"] = 0.0
    assert optimizer.restore_feasibility(tol=2e-6).converged
    assert residual(task.net, task.points).abs().max() <= 2e-6


@each_optimizer
def test_it_says_so_when_it_falls_short_and_keeps_the_best_point(device, method):
    x = torch.tensor([2.0], device=device, requires_grad=True)
    with pytest.warns(ConstraintWarning, match="could not reach tol=1e-06"):
        record = method([x], lambda: x**2 + 1).restore_feasibility()
    assert not record.converged
    assert record.violation == (x**2 + 1).item() == pytest.approx(1, abs=1e-3)
