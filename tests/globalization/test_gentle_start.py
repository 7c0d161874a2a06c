import math

import pytest
import torch
from torch import nn

from benchmarks.training.tasks import Spring
from sisqo_torch import Constraint, ConstraintWarning, Options, SISQOAdam
from sisqo_torch.globalization.continuation import Continuation


def cosine(step, steps):
    return 0.001 + 0.999 * (1 + math.cos(math.pi * step / steps)) / 2


class Decay:
    """Data on the first third of u = exp(−3t), and the equation u' + 3u = 0 everywhere. u = 0 is feasible too."""

    def __init__(self, device):
        self.net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).to(device)
        self.nodes, self.times = (torch.linspace(0, end, 10, device=device)[:, None] for end in (1, 0.3))

    def residual(self):
        t = self.nodes.clone().requires_grad_()
        u = self.net(4 * t - 2)
        return torch.autograd.grad(u.sum(), t, create_graph=True)[0] / 3 + u

    def error(self, t):
        return self.net(4 * t - 2) - torch.exp(-3 * t)

    def train(self, steps, **arguments):
        optimizer, reports = SISQOAdam(self.net.parameters(), self.residual, lr=0.03, **arguments), []
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: cosine(step, steps))
        for _ in range(steps):
            optimizer.zero_grad()
            self.error(self.times).square().mean().backward()
            optimizer.step()
            schedule.step()
            reports.append(optimizer.report)
        return reports


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
def test_a_short_run_ends_feasible_and_right(device):
    task = Decay(device)
    reports = task.train(300)
    flags = [report.gentle_start for report in reports]
    assert flags == sorted(flags, reverse=True) and 50 < sum(flags) < 200
    assert all(report.test is not None and report.minres_iterations and report.cg_iterations for report in reports)
    assert task.residual().abs().max() < 1e-5
    assert task.error(task.nodes).abs().max() < 1e-2


def test_switched_off_it_enforces_the_constraints_at_once(device):
    gentle = Decay(device).train(400)[:30]
    torch.manual_seed(0)
    strict = Decay(device).train(400, options=Options(gentle_start_steps=0))[:30]
    assert not any(report.gentle_start for report in strict)
    assert strict[-1].violation < gentle[-1].violation / 30


def course(steps, decay=lambda step: 1.0, conflict=lambda step: 0.0, is_redrawn=False):
    """The floor on μ, the learning rate in use and whether it is active, after each step."""
    start, found = Continuation(eases=True, progress=0.0), []
    for step in range(steps):
        boost = start.advance(decay(step), conflict(step), 1500, is_redrawn)
        found.append((start.least_damping, boost * decay(step), start.is_active))
    return [list(column) for column in zip(*found, strict=True)]


def test_a_cut_of_the_learning_rate_neither_ends_it_nor_starves_the_loss():
    floors, rates, _ = course(2500, decay=lambda step: 1.0 if step < 100 else 0.01)
    assert floors == course(2500)[0]
    assert min(rates[:900]) > 0.4 and rates[-1] == pytest.approx(0.01)


@pytest.mark.parametrize("steps", [100, 700])
def test_a_steady_decay_paces_it_and_is_followed(steps):
    _, rates, active = course(steps, decay=lambda step: cosine(step, steps))
    assert 0.5 * steps < sum(active) < 0.6 * steps
    assert rates == pytest.approx([cosine(step, steps) for step in range(steps)], rel=0.03)


def test_it_loosens_while_the_fit_is_lost_at_redrawn_points_and_keeps_its_pace_at_fixed_ones():
    def conflict(step):
        return 0.5 * (500 <= step < 520)

    floors, unopposed = course(1000, conflict=conflict, is_redrawn=True)[0], course(1000)[0]
    assert floors[519] > 10 * floors[499] and floors[700] == pytest.approx(unopposed[700])
    assert course(1000, conflict=conflict)[0] == unopposed


def test_a_slight_conflict_holds_back_only_an_equation_with_coefficients_to_find():
    def ends(has_coefficients):
        start = Continuation(eases=True, progress=0.0, has_coefficients=has_coefficients)
        for step in range(200):
            start.advance(cosine(step, 200), 0.07, 1500, False)
        return not start.is_active

    assert ends(has_coefficients=False) and not ends(has_coefficients=True)


def test_after_it_a_cut_of_the_learning_rate_waits_for_the_fit_but_not_for_ever():
    rates = course(4000, decay=lambda step: 1.0 if step < 100 else 0.01, conflict=lambda step: 0.5)[1]
    assert rates[2900] > 0.39 and rates[-1] == pytest.approx(0.01)


def test_a_limit_and_a_few_values_hold_beside_an_equation_that_is_eased(device):
    task, start = Decay(device), torch.zeros(1, 1, device=device)
    limit = Constraint(lambda: task.net[0].weight.square().sum(), upper=1.0)
    optimizer = SISQOAdam(task.net.parameters(), [task.residual, limit, lambda: task.error(start)], lr=0.01)
    for _ in range(60):
        optimizer.zero_grad()
        task.error(task.times).square().mean().backward()
        optimizer.step()
    equation, *others = optimizer.report.violations.values()
    assert optimizer.report.gentle_start and max(others) < 0.01 < equation


def test_a_coefficient_that_only_the_equation_moves_waits_for_the_fit_and_is_then_found(device):
    task, rate, rates = Decay(device), torch.tensor(1.0, device=device, requires_grad=True), []

    def equation():
        return task.residual() + (rate / 3 - 1) * task.net(4 * task.nodes - 2)

    optimizer = SISQOAdam([*task.net.parameters(), rate], equation, lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 800)
    for _ in range(800):
        optimizer.zero_grad()
        task.error(task.times).square().mean().backward()
        optimizer.step()
        schedule.step()
        rates.append(rate.item())
    assert rates[:40] == pytest.approx([1] * 40, abs=0.01) and rates[-1] == pytest.approx(3, rel=0.02)


def test_a_coefficient_that_waits_is_still_brought_to_its_own_limit(device):
    task, rate = Decay(device), torch.tensor(1.0, device=device, requires_grad=True)
    constraints = [lambda: task.residual() + (rate / 3 - 1) * task.error(task.nodes), Constraint(lambda: rate, lower=2)]
    optimizer = SISQOAdam([*task.net.parameters(), rate], constraints, lr=0.01)
    for _ in range(60):
        optimizer.zero_grad()
        task.error(task.times).square().mean().backward()
        optimizer.step()
    assert optimizer.report.gentle_start and rate > 1.99


@pytest.mark.parametrize("decay", [lambda _: 1.0, lambda step: cosine(step, 1500)])
def test_a_long_run_ends_it_in_time_however_much_it_is_opposed(decay):
    assert not course(1500, decay, conflict=lambda step: 0.9 * (step > 300))[2][-1]


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
def test_a_loss_that_is_unbounded_without_its_constraint(device):
    """The likeliest distribution for these counts is their shares."""
    logits, shares = (
        torch.zeros(4, device=device, requires_grad=True),
        torch.tensor([0.1, 0.2, 0.3, 0.4], device=device),
    )
    optimizer, violations = SISQOAdam([logits], lambda: logits.exp().sum() - 1, lr=0.1), []
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        logits.grad = -shares
        optimizer.step()
        schedule.step()
        violations.append(optimizer.report.violation)
    assert max(violations) < 10 and (logits.exp() - shares).abs().max() < 1e-3


def test_a_plateau_scheduler_does_not_collapse_the_fit(device):
    task = Decay(device)
    optimizer = SISQOAdam(task.net.parameters(), task.residual, lr=0.03, options=Options(gentle_start_steps=600))
    schedule = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=10)
    for _ in range(600):
        optimizer.zero_grad()
        (loss := (task.error(task.times) + 0.03 * torch.randn_like(task.times)).square().mean()).backward()
        optimizer.step()
        schedule.step(loss.item())
    assert optimizer.param_groups[0]["lr"] < 1e-5
    assert task.residual().abs().max() < 1e-4 and task.error(task.nodes).abs().max() < 0.05


def test_a_run_too_short_for_its_fit_keeps_what_it_has_and_says_so(device):
    task = Spring(device)
    optimizer = SISQOAdam(task.net.parameters(), task.constraints, lr=3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    with pytest.warns(ConstraintWarning, match="nearly spent.*more steps") as caught:
        for _ in range(300):
            optimizer.zero_grad()
            task.loss().backward()
            optimizer.step()
            schedule.step()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert task.full_loss() < task.observed.square().mean() / 2  # u = 0 would give the whole


def test_a_network_that_starts_at_the_feasible_trap_under_a_warm_up_keeps_it(device):
    task = Decay(device)
    for parameter in task.net[-1].parameters():
        nn.init.zeros_(parameter)
    optimizer = SISQOAdam(task.net.parameters(), task.residual, lr=0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1e-4, total_iters=100)
    for _ in range(100):
        optimizer.zero_grad()
        task.error(task.times).square().mean().backward()
        optimizer.step()
        schedule.step()
    assert optimizer.report.gentle_start and task.error(task.times).abs().max() < 0.3


def test_a_cosine_that_is_stepped_once_an_epoch_still_ends_it_in_time():
    _, rates, active = course(500, decay=lambda step: cosine(step // 50, 10))
    assert sum(active) <= 300 and rates[-1] == pytest.approx(cosine(9, 10), rel=0.01)


def test_independent_rows_follow_a_cut_at_once(device):
    x = torch.ones(4, device=device, requires_grad=True)
    optimizer = SISQOAdam([x], lambda: x.sum(), lr=0.01)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 20, 0.1)
    for _ in range(40):
        x.grad = x.detach()
        optimizer.step()
        schedule.step()
    assert not optimizer.report.gentle_start and optimizer.report.violation < 1e-4
