"""Constraints that are not the same function at every step."""

import contextlib
import warnings

import pytest
import torch
from torch import nn

from sisqo_torch import ConstraintWarning, Options, SISQOAdam
from tests.support import Regression, at_once, each_gradient_optimizer, each_jacobian, each_optimizer, residual

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


@each_optimizer
@each_jacobian
@pytest.mark.parametrize("how", ["in place", "rebound", "resized"])
def test_nothing_of_the_old_rows_reaches_the_step_after_a_redraw(how, method, jacobian, device64):
    """Two runs that differ only in their multipliers take the same step."""

    def step_after_redraw(factor):
        problem = Regression(device64, torch.float64)
        optimizer = method(
            problem.net.parameters(),
            lambda: residual(problem.net, problem.points),
            lr=0.01,
            jacobian=jacobian,
            options=at_once(),
        )
        problem.train(optimizer, 5)
        next(iter(optimizer.state.values()))["sisqo"][0]["warm_start"]["y"].mul_(factor)
        fresh = torch.randn(4 if how == "resized" else 3, 2).to(problem.points)
        problem.points = problem.points.copy_(fresh) if how == "in place" else fresh
        values = problem.train(optimizer, 1, 5)
        assert optimizer.report.step == 6 and optimizer.report.jacobian_age == 0
        return values

    assert torch.equal(step_after_redraw(1.0), step_after_redraw(100.0))


def test_the_restarted_step_counts_its_gradient_once(device64):
    x, matrix = torch.zeros(6, dtype=torch.float64, device=device64, requires_grad=True), torch.randn(2, 6).double()
    optimizer = SISQOAdam([x], lambda: matrix.to(x) @ x - 1, options=at_once())
    for index in range(3):
        x.grad = torch.zeros_like(x) if index < 2 else torch.ones_like(x)
        matrix = matrix if index < 2 else torch.randn(2, 6).double()
        optimizer.step()
    assert optimizer.state[x]["step"] == 3
    torch.testing.assert_close(optimizer.state[x]["exp_avg_sq"], torch.full_like(x, 1e-3))


@pytest.mark.parametrize("what", ["parameters moved", "target drifting"])
def test_these_are_no_change_of_rows(what, device64):
    x, matrix = torch.zeros(12, dtype=torch.float64, device=device64, requires_grad=True), torch.randn(8, 12).double()
    target, ages = 0.0, []
    optimizer = SISQOAdam([x], lambda: matrix.to(x) @ x - target, options=at_once())
    for _ in range(60):
        if what == "target drifting":
            target += 1e-3
        else:
            x.data += 1e-3 * torch.randn_like(x)
        x.grad = x.detach() - 1
        optimizer.step()
        ages.append(optimizer.report.jacobian_age)
    assert max(ages[10:]) == 7 and optimizer.report.violation < 0.02


def cosine_run(optimizer, loss, steps):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for index in range(steps):
        optimizer.zero_grad()
        loss(index).backward()
        optimizer.step()
        schedule.step()


@pytest.mark.parametrize("redraw", ["every step", "to any number", "inside the function"])
def test_redrawn_points_carry_a_fit_beyond_its_data(redraw, device):
    assert error_beyond_the_data(redraw, device) < 1e-2


def test_points_that_are_redrawn_now_and_then_do_so_for_most_seeds(device):
    """Ten random points that stay for a hundred steps can leave a gap."""
    right = 0
    for seed in range(4):
        torch.manual_seed(seed)
        with contextlib.suppress(ConstraintWarning):
            right += error_beyond_the_data("now and then", device) < 1e-2
    assert right >= 3


def error_beyond_the_data(redraw, device):
    """Data on the first third of u = exp(−3t), and u' + 3u = 0 at random points."""
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).to(device)
    times, grid = (torch.linspace(0, end, 10, device=device)[:, None] for end in (0.3, 1))
    nodes = grid

    def equation():
        t = (torch.rand_like(grid) if redraw == "inside the function" else nodes.clone()).requires_grad_()
        u = net(4 * t - 2)
        return torch.autograd.grad(u.sum(), t, create_graph=True)[0] / 3 + u

    def loss(index):
        nonlocal nodes
        if redraw != "now and then" or index % 100 == 0:
            nodes = torch.rand(10 + index % 3 * (redraw == "to any number"), 1, device=device)
        return (net(4 * times - 2) - torch.exp(-3 * times)).square().mean()

    cosine_run(SISQOAdam(net.parameters(), equation, lr=0.01), loss, 600)
    return (net(4 * grid - 2) - torch.exp(-3 * grid)).abs().max()


@each_gradient_optimizer
def test_a_noisy_constraint_is_named_once_and_holds_on_average(method, device64):
    x, target = torch.zeros(4, dtype=torch.float64, device=device64, requires_grad=True), 1.0

    def loss(_):
        nonlocal target
        target = 1 + 0.5 * torch.randn(()).item()
        return (x - 2).square().sum() / 2

    constraints = {"exact": lambda: x[1] + x[2], "sampled": lambda: x[0] - target}
    optimizer = method([x], constraints, lr=0.1, options=Options(gentle_start_steps=0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConstraintWarning)
        cosine_run(optimizer, loss, 400)
    (message,) = (str(warning.message) for warning in caught)
    assert "'sampled' is noisy" in message and "fixed data" in message
    assert (x[0] - 1).abs() < 0.12 and (x[1] + x[2]).abs() < 1e-8 and (x[3] - 2).abs() < 0.05


def test_dropout_in_a_constraint_does_not_ruin_the_fit(device):
    net = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Dropout(0.1), nn.Linear(64, 1)).to(device)
    x = torch.linspace(-1, 1, 41, device=device)[:, None]
    optimizer = SISQOAdam(net.parameters(), lambda: net(x[::40]), lr=1e-2)
    with pytest.warns(ConstraintWarning, match="is noisy"):
        cosine_run(optimizer, lambda _: (net(x) - 1 + x * x).square().mean(), 500)
    assert (net.eval()(x) - 1 + x * x).square().mean() < 2e-2


def test_noisy_rows_that_no_step_can_meet_are_called_noisy_and_not_infeasible(device):
    net = nn.Linear(2, 1).to(device)

    def fits_a_noisy_batch():
        x = torch.randn(32, 2, device=device)
        return net(x) - x[:, :1] - 0.3 * torch.randn(32, 1, device=device)

    optimizer = SISQOAdam(net.parameters(), fits_a_noisy_batch, lr=0.03, options=at_once())
    with pytest.warns(ConstraintWarning, match="is noisy") as caught:
        cosine_run(optimizer, lambda _: net.weight.square().sum() / 100, 400)
    assert len(caught) == 1 and (net.weight[0, 0] - 1).abs() < 0.1


@pytest.mark.parametrize(("spread", "gap", "diagnosis"), [(1, 0, "not being learnt"), (1e-4, 1, "look infeasible")])
def test_a_stall_that_the_draws_explain_is_not_called_infeasible(spread, gap, diagnosis, device64):
    """A line can meet these rows if there is no gap, but the learning rate dies out before it does."""
    net, points = nn.Linear(1, 1).to(device64, torch.float64), torch.zeros(8, 1, dtype=torch.float64, device=device64)
    slope, targets = 5, gap * points.new_tensor([1, -1])
    optimizer = SISQOAdam(net.parameters(), lambda: net(points) - slope * points - targets, lr=1e-2, options=at_once())
    with pytest.warns(ConstraintWarning, match=diagnosis) as caught:
        for step in range(200):
            points.normal_(std=spread)
            slope = 500 if step < 3 else 5  # changes that shrink are no noise
            optimizer.zero_grad()
            net.weight.square().sum().backward()
            optimizer.step()
            optimizer.param_groups[0]["lr"] = 1e-9
    assert len(caught) == 1


def test_the_loss_does_not_drag_redrawn_rows_away_once_the_steps_are_too_short_to_follow_the_draws(device64):
    def end_under(slope, lr=1e-4):
        torch.manual_seed(0)
        x, points = (torch.zeros(size, dtype=torch.float64, device=device64) for size in (1, 16))
        optimizer = SISQOAdam([x.requires_grad_()], lambda: x - points, lr=1.0, options=at_once())
        with pytest.warns(ConstraintWarning, match="not being learnt"):
            for step in range(330):
                points.normal_(std=100.0 if step < 3 else 1.0)  # changes that shrink are no noise
                x.grad = torch.full_like(x, slope * (step >= 30))
                optimizer.step()
                optimizer.param_groups[0]["lr"] = lr if step >= 20 else 1.0
        return x.item() / (300 * lr)  # in lengths of Adam's own way

    assert abs(end_under(1.0) - end_under(-1.0)) < 0.1
