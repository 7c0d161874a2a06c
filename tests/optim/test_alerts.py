import math
import warnings

import pytest
import torch

from sisqo_torch import SISQO, Constraint, ConstraintWarning, Options, SISQOAdam
from tests.support import Regression, at_once, each_gradient_optimizer, each_jacobian


def messages(optimizer, loss, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
    assert all(warning.category is ConstraintWarning for warning in caught)
    return [str(warning.message) for warning in caught]


@each_gradient_optimizer
@each_jacobian
@pytest.mark.parametrize("kind", ["contradictory", "no real root"])
def test_infeasible_constraints_warn_once_and_by_name(device, method, jacobian, kind):
    x = torch.tensor([0.5, 0.3, -0.2], device=device, requires_grad=True)
    bad = (lambda: torch.stack([x[0] - 1, x[0] + 1])) if kind == "contradictory" else lambda: x[0] ** 2 + 1
    optimizer = method([x], {"fine": lambda: x[1] - 0.25, "bad": bad}, lr=0.01, jacobian=jacobian, options=at_once())
    (message,) = messages(optimizer, lambda: x.square().sum(), 150)
    assert "infeasible" in message and "'bad'" in message
    assert x[0].abs() < 0.1  # the least violation is at 0


@each_gradient_optimizer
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


@each_gradient_optimizer
def test_a_sound_run_is_silent(device, method):
    task = Regression(device)
    assert not messages(task.optimizer(method), lambda: task.net(task.batches[0]).square().mean(), 120)


def hinges(x):
    """The L1 norm, written in a way that is not recognized and refused."""
    return x.relu().sum() + (-x).relu().sum()


def on_a_matrix(constraint, method, device, steps=300):
    W, target = torch.eye(6, device=device).requires_grad_(), torch.randn(6, 6, device=device)
    optimizer = method([W], {"shape": lambda: constraint(W)}, lr=3e-2, options=at_once())
    return messages(optimizer, lambda: (W - target).square().sum() / 2, steps)


@pytest.mark.parametrize("seed", range(6))
def test_a_kink_is_not_called_infeasible(seed, device):
    torch.manual_seed(seed)
    (message,) = on_a_matrix(lambda W: torch.linalg.matrix_norm(W, 2) - 0.01, SISQOAdam, device)
    assert "'shape' has a kink" in message


@pytest.mark.parametrize("seed", range(3))
def test_a_spectral_norm_that_is_met_at_the_start_stays_within_a_step_of_it(seed, device):
    torch.manual_seed(seed)
    seen = []

    def excess(W):
        seen.append(torch.linalg.matrix_norm(W, 2) - 1)
        return seen[-1]

    assert on_a_matrix(excess, SISQOAdam, device) == [] and max(seen) < 6 * 3e-2


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
@pytest.mark.parametrize("seed", [1, 5])
def test_singular_values_that_meet_at_their_limit_draw_no_warning(seed, device):
    torch.manual_seed(seed)
    W, target = (torch.eye(6, device=device) / 2).requires_grad_(), torch.randn(6, 6, device=device) / 2
    optimizer = SISQOAdam([W], Constraint(lambda: torch.linalg.svdvals(W), upper=1.0), lr=1e-2, options=at_once())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1200)
    for _ in range(1200):
        W.grad = W.detach() - target
        optimizer.step()
        schedule.step()
    left, values, right = torch.linalg.svd(target)
    assert (W - left * values.clamp(max=1) @ right).abs().max() < 2e-3


@each_gradient_optimizer
def test_a_sum_of_squares_is_called_degenerate_and_its_terms_are_not(device, method):
    (message,) = on_a_matrix(lambda W: (W.diagonal() - 1).square().mean(), method, device, 60)
    assert "'shape' touches zero" in message and "terms themselves" in message
    assert not on_a_matrix(lambda W: W.diagonal() - 1, method, device, 60)


@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_many_kinks_is_not_called_a_sum_of_squares(seed, device):
    torch.manual_seed(seed)
    x, target = (torch.randn(500, device=device) / 100).requires_grad_(), torch.randn(500, device=device)
    free = torch.full((10,), 3.0, device=device, requires_grad=True)
    optimizer = SISQOAdam([x, free], {"l1": Constraint(lambda: hinges(x), upper=0.1)}, lr=1e-3, options=at_once())
    (message,) = messages(optimizer, lambda: (x - target).square().sum() + (free - 3).square().sum(), 120)
    assert "'l1' has a kink" in message


def test_a_violation_that_stays_large_while_the_steps_promise_progress_warns_once(device):
    x, target = (torch.randn(500, device=device) / 100).requires_grad_(), torch.randn(500, device=device)
    limit = Constraint(lambda: (hinges(x) + 1).log(), upper=math.log(26))  # the logarithm hides the kinks
    optimizer = SISQOAdam([x], {"l1": limit}, lr=1e-2)
    (message,) = messages(optimizer, lambda: (x - target).square().sum(), 700)
    assert "'l1' is not being met" in message and x.abs().sum() > 25


@each_gradient_optimizer
@pytest.mark.parametrize("constraint", [lambda W: W.square().sum() - 6, lambda W: (W.sum(0) - 1).relu()])
def test_rows_that_merely_look_like_those_are_left_alone(constraint, device, method):
    assert not [message for message in on_a_matrix(constraint, method, device, 60) if "touches zero" in message]


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
def test_a_constraint_that_honestly_costs_loss_is_not_said_to_overpower_it(device):
    x, matrix = torch.zeros(20, device=device, requires_grad=True), torch.randn(5, 20, device=device)
    optimizer = SISQOAdam([x], lambda: matrix @ x - 10, lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        x.grad = x.detach() + 0.1 * torch.randn_like(x)
        optimizer.step()
        schedule.step()
    assert (x - torch.linalg.pinv(matrix).sum(1) * 10).abs().max() < 0.05
