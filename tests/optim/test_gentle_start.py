import math

import pytest
import torch
from torch import nn

from sisqo_torch import Options, SISQOAdam
from sisqo_torch.optim.gentle_start import GentleStart


def cosine(step, steps):
    return 0.001 + 0.999 * (1 + math.cos(math.pi * step / steps)) / 2


def length(rise=lambda step: -1.0, lr=lambda step: 1.0, gain=0.0, most_steps=1000):
    state, step = GentleStart(), 0
    while (state := state.before_step(lr(step), rise(step), most_steps)).active:
        state, step = state.after_step(None, gain), step + 1
    return step


@pytest.mark.parametrize("most_steps", [0, 1, 7, 1000])
def test_it_lasts_the_stated_number_of_steps_while_the_loss_falls(most_steps):
    assert length(most_steps=most_steps) == most_steps


def test_it_ends_sooner_when_the_loss_levels_off():
    assert 500 < length(rise=lambda step: -1.0 if step < 50 else 0.0) < 600


def test_it_ends_when_the_learning_rate_has_decayed():
    assert length(lr=lambda step: cosine(step, 200)) == pytest.approx(0.565 * 200, abs=2)
    assert length(lr=lambda step: 1.0 if step < 30 else 0.1) == 30


def test_a_warm_up_of_the_learning_rate_does_not_end_it():
    assert length(lr=lambda step: min(step / 100, 1.0)) == 1000


def test_it_ends_sooner_when_the_damping_holds_nothing_back():
    assert length(gain=0.95) < 100


def test_the_floor_on_the_damping_falls_without_jumps_and_then_vanishes():
    state, floors = GentleStart(), []
    for _ in range(300):
        state = state.before_step(1.0, -1.0, 200)
        floors.append(state.least_damping)
    ratios = [after / before for before, after in zip(floors, floors[1:], strict=False) if after]
    assert min(ratios) > 0.75 and max(ratios) < 1
    assert floors[-1] == 0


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
