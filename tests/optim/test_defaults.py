"""Ordinary problems get the right answer, or a refusal that names the remedy, with no option set."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR

from sisqo_torch import SISQO, Bounds, Constraint, ConstraintWarning, SISQOAdam, SISQOGaussNewton

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


def descend(optimizer, loss, steps, scheduler=None):
    """Yield after each step."""
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        yield optimizer.report


@pytest.mark.parametrize("rows", [3, 40])
def test_independent_rows_are_enforced_within_tens_of_steps_at_a_constant_rate(rows):
    W, target = torch.randn(rows, 6).requires_grad_(), 3 * torch.randn(rows, 6)
    optimizer = SISQOAdam([W], lambda: W.square().sum(1) - 1, lr=1e-2)
    *_, last = descend(optimizer, lambda: (W - target).square().sum(), 40)
    assert last.violation < 1e-2 and not last.gentle_start


def test_many_overlapping_limits_that_hold_at_the_start_stay_held():
    net, x = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)), torch.linspace(-1, 1, 50)[:, None]
    optimizer = SISQOAdam(net.parameters(), Constraint(lambda: net(x), upper=1.0), lr=1e-2)
    reports = list(descend(optimizer, lambda: (net(x) - 3).square().mean(), 150))
    assert reports[-1].active_rows and max(report.violation for report in reports) < 0.02


def test_idle_limits_leave_the_steps_those_of_adamw():
    x, weights = torch.randn(6).double().requires_grad_(), torch.logspace(-4, 4, 6).double()
    twin = x.detach().clone().requires_grad_()
    ours = SISQOAdam([x], [Constraint(x.sum, upper=100.0), Bounds(x, -50.0)], lr=0.05, weight_decay=0.1)
    list(descend(ours, lambda: weights @ x.square(), 30))
    theirs = torch.optim.AdamW([twin], 0.05, weight_decay=0.1)
    for _ in range(30):
        twin.grad = 2 * weights * twin.detach()
        theirs.step()
    torch.testing.assert_close(x, twin)


def test_a_stiff_parameter_that_no_row_reaches_does_not_slow_the_others():
    x, stiff, target = torch.zeros(8, requires_grad=True), torch.zeros(1, requires_grad=True), torch.randn(8)
    optimizer = SISQOAdam([x, stiff], lambda: x.sum(), lr=0.05)

    def loss():
        return (x - target).square().sum() + 1e4 * (stiff + 0.1 * torch.randn(1)).square().sum()

    list(descend(optimizer, loss, 300, CosineAnnealingLR(optimizer, 300)))
    assert (x - (target - target.mean())).abs().max() < 0.02


@pytest.mark.parametrize("size", [1, 30])
def test_a_contradiction_is_reported_early(size):
    x = torch.zeros(size, requires_grad=True)
    optimizer = SISQOAdam([x], {"one": lambda: x - 1, "other": lambda: x + 1}, lr=1e-2)
    with pytest.warns(ConstraintWarning, match="look infeasible"):
        list(descend(optimizer, lambda: (x - 0.5).square().sum(), 120))


def test_rows_that_join_late_end_as_tight_as_the_first():
    net, sites = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)), torch.linspace(-1, 1, 6)[:, None]
    count = [2]
    optimizer = SISQOAdam(net.parameters(), lambda: (net(sites) - sites**2)[: count[0]], lr=1e-2)
    grid = torch.linspace(-1, 1, 40)[:, None]
    for report in descend(
        optimizer, lambda: (net(grid) - grid**2).square().mean(), 280, CosineAnnealingLR(optimizer, 280)
    ):
        count[0] = min(2 + report.step // 40, 6)
    assert report.violation < 1e-4


def test_each_group_keeps_its_own_rate_when_another_is_frozen():
    fast, slow = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True)
    groups = [{"params": [fast], "lr": 0.1}, {"params": [slow], "lr": 1e-4}]
    optimizer = SISQOAdam(groups, lambda: fast.sum() + slow[0] - 4)
    for report in descend(optimizer, lambda: fast[0] - fast[1] + slow[2], 20):
        fast.requires_grad_(report.step < 5)
    assert 0 < 1 - slow[2] < 20 * 2e-4


def test_a_held_group_stays_put_in_a_restoration_after_every_rate_has_reached_zero():
    held, free = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = SISQOAdam([{"params": [held], "lr": 0.0}, {"params": [free]}], lambda: held @ free.exp() - 1)
    list(descend(optimizer, free.sum, 2))
    optimizer.param_groups[1]["lr"] = 0.0
    assert optimizer.restore_feasibility().converged and held.tolist() == [1, 1]


NORMS = {
    "L1": lambda w: w.abs().sum(),
    "vector norm": lambda w: torch.linalg.vector_norm(w, 1),
    "total variation": lambda w: w.diff().abs().mean() * 11,
    "max": lambda w: 4 * w.abs().amax(),
}


@pytest.mark.parametrize("method", [SISQOGaussNewton, SISQOAdam])
@pytest.mark.parametrize("norm", NORMS)
def test_a_tight_limit_on_a_norm_with_kinks_is_met_or_refused(norm, method):
    warnings.filterwarnings("ignore", ".*has a kink")
    A, w = torch.randn(40, 12).double(), (0.01 * torch.randn(12)).double().requires_grad_()
    b = A[:, :3] @ torch.tensor([2.0, -1.5, 1.0]).double()
    optimizer = method([w], Constraint(lambda: NORMS[norm](w), upper=1.5), lr=0.03 if method is SISQOAdam else 1.0)
    try:
        if method is SISQOAdam:
            list(descend(optimizer, lambda: (A @ w - b).square().mean(), 250, CosineAnnealingLR(optimizer, 250)))
        else:
            for _ in range(80):
                optimizer.step(lambda: A @ w - b)
    except ValueError as error:
        assert "kinks" in str(error) and "Rewrite" in str(error)
    else:
        assert NORMS[norm](w) < 1.01 * 1.5


def test_an_l1_limit_that_holds_on_one_facet_is_solved():
    w, target = torch.ones(3).double().requires_grad_(), torch.tensor([2.0, 3.0, 4.0]).double()
    optimizer = SISQOGaussNewton([w], Constraint(lambda: w.abs().sum(), upper=6.0))
    for _ in range(60):
        optimizer.step(lambda: w - target)
    torch.testing.assert_close(w.detach(), target - 1)


@pytest.mark.parametrize("raises", [False, True])
@pytest.mark.parametrize(("hessian", "steps"), [("lbfgs", 40), (None, 200)])
def test_a_likelihood_is_fitted_without_leaving_its_domain(hessian, steps, raises):
    sample, p = (1 + 0.1 * torch.randn(100)).double(), torch.tensor([1.0, 0.5]).double().requires_grad_()
    optimizer = SISQO([p], Constraint(p.sum, upper=9.0), hessian=hessian)

    def closure():
        optimizer.zero_grad()
        (loss := -torch.distributions.Normal(*p, validate_args=raises).log_prob(sample).mean()).backward()
        return loss

    for _ in range(steps):
        assert optimizer.step(closure).isfinite() and p[1] > 0
    torch.testing.assert_close(p.detach(), torch.stack([sample.mean(), sample.std(correction=0)]), atol=2e-3, rtol=0)


def test_a_closure_that_is_called_once_takes_back_a_step_out_of_its_domain():
    x, calls = torch.tensor([0.5, 0.0], requires_grad=True), []
    optimizer = SISQOAdam([x], lambda: x[1], lr=0.7)

    def closure():
        optimizer.zero_grad()
        calls.append(x[0].item())
        (loss := 5 * x[0] - x[0].log()).backward()
        return loss

    assert all(optimizer.step(closure).isfinite() for _ in range(2))
    assert calls[1] < 0 < calls[-1]


def test_a_batch_whose_loss_is_not_finite_moves_nothing():
    x, factor = torch.ones(2, requires_grad=True), [1.0]
    optimizer = SISQOAdam([x], lambda: x[0] - 1, lr=0.1)

    def closure():
        optimizer.zero_grad()
        (loss := factor[0] * x.sum()).backward()
        return loss

    optimizer.step(closure)
    before, factor[0] = x.detach().clone(), math.nan
    with pytest.raises(ValueError, match="Skip this batch"):
        optimizer.step(closure)
    assert torch.equal(x, before) and optimizer.report.step == 1


@pytest.mark.parametrize("redrawn", [False, True])
def test_an_inverse_problem_keeps_the_coefficient_of_the_exact_fit(redrawn):
    """For u' = −ku and u(0) = 1, the data determine k by least squares on exp(−kt)."""
    times = torch.rand(60, 1).double()
    data, rates = (-2 * times).exp() + 0.05 * torch.randn(60, 1), torch.linspace(1.5, 2.5, 10_001).double()
    exact = rates[((-rates * times).exp() - data).square().sum(0).argmin()]
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)).double()
    k, nodes = torch.ones((), dtype=torch.float64, requires_grad=True), torch.linspace(0, 1, 40)[:, None].double()

    def equation():
        t = (torch.rand_like(nodes) if redrawn else nodes.clone()).requires_grad_()
        u = net(t)
        return torch.autograd.grad(u.sum(), t, create_graph=True)[0] + k * u

    optimizer = SISQOGaussNewton([*net.parameters(), k], [equation, lambda: net(nodes[:1]) - 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(120):
            optimizer.step(lambda: net(times) - data)
    assert abs(k - exact) < 2e-3 and optimizer.report.violation < 1e-3


@pytest.mark.parametrize("floor", [1e-15, 1e-18, 1e-20, 1e-25, 1e-40])
def test_lbfgs_is_not_slowed_for_good_by_a_logarithm_at_its_bound(floor):
    """The entropy term keeps x[2] near e⁻⁴⁵, where its curvature is 1e19."""
    x = torch.full((3,), 0.3, dtype=torch.float64, requires_grad=True)
    costs = torch.tensor([0.0, 1.0, 45.0], dtype=torch.float64)
    optimizer = SISQO([x], [lambda: x.sum() - 1, Bounds(x, floor)], hessian="lbfgs")

    def closure():
        optimizer.zero_grad()
        (loss := x @ (costs + x.log())).backward()
        return loss

    for _ in range(60):
        optimizer.step(closure)
    torch.testing.assert_close(x.detach(), (-costs).softmax(0), rtol=0, atol=1e-6)
