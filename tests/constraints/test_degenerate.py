"""Jacobians without full row rank or a common scale, on problems whose solutions are known."""

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, ConstraintWarning, SISQOAdam
from tests.support import at_once, declare, each_gradient_optimizer, each_jacobian, each_kind

TARGET = [1.0, -2.0, 0.5]
SYSTEMS = {  # rows of [A, b], for Ax = b
    "duplicated": [[1, 1, 0, 1], [1, 1, 0, 1], [2, 2, 0, 2]],
    "zero row": [[1, 1, 0, 1], [0, 0, 0, 0]],
    "more rows than unknowns": [[1, 0, 0, 1], [0, 1, 0, 2], [1, 1, 0, 3], [1, -1, 0, -1], [2, 1, 0, 4]],
    "scaled from 1e-6 to 1e6": [[1e-6, 1e-6, 0, 1e-6], [0, 1e6, 1e6, 2e6]],
}


def linear_problem(rows, kind, device):
    net, system = nn.Linear(3, 1, bias=False).to(device, torch.float64), torch.tensor(rows).to(device, torch.float64)
    return net.weight, system, declare(kind, lambda net, row: net(row[:, :3]) - row[:, 3:], net, system)


def descend(optimizer, x, steps):
    """Minimize the distance to the target."""
    for _ in range(steps):
        x.grad = x.detach() - x.new_tensor(TARGET)
        optimizer.step()


@each_gradient_optimizer
@each_jacobian
@pytest.mark.parametrize("name", SYSTEMS)
def test_it_finds_the_projection(name, jacobian, method, device64):
    x, system, constraint = linear_problem(SYSTEMS[name], "callable", device64)
    system = system / system[:, :3].norm(dim=1, keepdim=True).clamp_min(1e-30)
    target = x.new_tensor(TARGET)
    expected = target - torch.linalg.pinv(system[:, :3]) @ (system[:, :3] @ target - system[:, 3])
    arguments = {"lr": 1.0} if method is SISQO else {"lr": 0.15, "betas": (0.5, 0.999)}
    descend(
        method([x], constraint, jacobian=jacobian, options=at_once(), **arguments), x, 25 if method is SISQO else 80
    )
    torch.testing.assert_close(x[0], expected, rtol=0, atol=1e-5 if method is SISQO else 2e-3)


@each_kind
@each_jacobian
@pytest.mark.parametrize("name", SYSTEMS)
def test_every_row_is_restored_to_its_own_scale(name, jacobian, kind, device64):
    x, system, constraint = linear_problem(SYSTEMS[name], kind, device64)
    SISQOAdam([x], constraint, jacobian=jacobian).restore_feasibility(1e-9 * system.abs().max().item())
    assert ((system[:, :3] @ x[0] - system[:, 3]).abs() <= 1e-6 * system.norm(dim=1)).all()


@each_kind
@each_gradient_optimizer
@each_jacobian
def test_contradictory_rows_end_between_their_demands(jacobian, method, kind, device64):
    x, _, constraint = linear_problem([[1, 0, 0, 0.0], [1, 0, 0, 0.2]], kind, device64)
    optimizer = method([x], constraint, lr=0.1, jacobian=jacobian, options=at_once())
    descend(optimizer, x, 8)
    with pytest.warns(ConstraintWarning, match="may be infeasible"):
        record = optimizer.restore_feasibility(max_steps=10)
    assert not record.converged and record.violation == pytest.approx(0.1, abs=1e-3)
    assert x[0, 0].item() == pytest.approx(0.1, abs=1e-3)


@each_kind
@each_gradient_optimizer
@each_jacobian
def test_an_optimal_start_stays_put(jacobian, method, kind, device64):
    x, _, constraint = linear_problem([[1, 1, 0, -1]], kind, device64)
    x.data = x.new_tensor([TARGET])
    descend(method([x], constraint, jacobian=jacobian), x, 3)
    assert x[0].tolist() == TARGET


@each_gradient_optimizer
@each_jacobian
def test_a_start_with_a_zero_jacobian_reaches_the_sphere(jacobian, method, device64):
    x = torch.zeros(3, dtype=torch.float64, device=device64, requires_grad=True)
    arguments = {"lr": 0.3} if method is SISQO else {"lr": 0.1, "betas": (0.5, 0.999)}
    descend(method([x], lambda: x @ x - 1, jacobian=jacobian, options=at_once(), **arguments), x, 80)
    torch.testing.assert_close(x, nn.functional.normalize(x.new_tensor(TARGET), dim=0), rtol=0, atol=2e-3)


@each_gradient_optimizer
@each_jacobian
@pytest.mark.parametrize(
    "log", [torch.log, lambda z: 2 * torch.linalg.cholesky(z.view(1, 1)).log()], ids=["nan", "raises"]
)
def test_a_trial_point_outside_the_domain_shortens_the_step(log, jacobian, method, device64):
    x, seen = torch.tensor([0.05, 1.0], dtype=torch.float64, device=device64, requires_grad=True), []

    def logarithm():
        seen.append(x[0].item())
        return log(x[0]) + 9

    optimizer = method([x], logarithm, lr=0.5, jacobian=jacobian, options=at_once(check_derivatives=False))
    optimizer.step()
    assert min(seen) < 0 < x[0] < 0.05
    assert 0 < optimizer.report.step_size < 1
    optimizer.restore_feasibility(1e-9)
    assert x[0].log().item() == pytest.approx(-9)


@each_gradient_optimizer
def test_nothing_moves_if_no_trial_point_is_finite(method, device):
    x = torch.zeros(1, device=device, requires_grad=True)
    optimizer = method([x], lambda: x + torch.where(x == 0, 1.0, torch.nan), options=at_once())
    optimizer.step()
    assert x.item() == 0 and optimizer.report.outcome == "blocked"
