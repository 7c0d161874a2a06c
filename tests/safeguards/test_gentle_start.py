import math

import torch
from torch import nn

from sisqo_torch import Options, SISQOAdam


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
