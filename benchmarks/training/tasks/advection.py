"""A wide network under a time-dependent equation."""

import math

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .base import NOISE, Task, perceptron, relative_l2, slope
from .poisson import chebyshev_square

SPEED, VISCOSITY = 0.5, 0.02


class AdvectionWide(Task):
    """Fit 500 noisy values, subject to u_t + 0.5 u_x = 0.02 u_xx at 2,304 nodes, its start and periodic ends.

    Points are rows (x, t) of [-1, 1]². There are 33,537 parameters and 2,432 constraints.
    """

    lr, cuts = 1e-3, (48**2,)

    def build(self) -> None:
        self.net = perceptron(2, 128, 128, 128, 1)
        self.nodes = chebyshev_square(48)
        times, minus_one = torch.linspace(-1, 1, 32), -torch.ones(1)
        self.start = torch.cartesian_prod(torch.arange(64) / 32 - 1, minus_one)
        self.ends = torch.cartesian_prod(torch.tensor([-1.0, 1.0]), times)
        self.sensors = 2 * torch.rand(500, 2) - 1
        self.observed = self.exact(self.sensors) + NOISE * torch.randn(500)
        self.grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 64)] * 2)

    def exact(self, points: Tensor) -> Tensor:
        x, t = points[:, 0], points[:, 1] + 1
        first, second = ((k * (x - SPEED * t)).sin() * (-VISCOSITY * k**2 * t).exp() for k in (math.pi, 2 * math.pi))
        return first + second / 2

    def predict(self, points: Tensor) -> Tensor:
        return self.net(points).squeeze(1)

    def loss(self) -> Tensor:
        batch = torch.randint(len(self.sensors), (64,), device=self.device)
        return mse_loss(self.predict(self.sensors[batch]), self.observed[batch])

    def full_loss(self) -> Tensor:
        return mse_loss(self.predict(self.sensors), self.observed)

    def constraints(self) -> Tensor:
        nodes, ends = self.nodes.detach().requires_grad_(), self.ends.detach().requires_grad_()
        u_x, u_t = slope(self.predict(nodes), nodes).unbind(1)
        equation = (u_t + SPEED * u_x - VISCOSITY * slope(u_x, nodes)[:, 0]) / math.pi
        u = self.predict(ends)
        (left, right), (left_slope, right_slope) = u.chunk(2), slope(u, ends)[:, 0].chunk(2)
        start = self.predict(self.start) - self.exact(self.start)
        return torch.cat([equation, start, left - right, (left_slope - right_slope) / math.pi])

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.exact(self.grid))
