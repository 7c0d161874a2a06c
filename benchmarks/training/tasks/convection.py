"""Fast periodic convection, on which a plain physics-informed network settles on a nearly flat function."""

import math

import torch
from torch import Tensor

from .base import Task, perceptron, relative_l2, slope

SPEED = 30.0
PERIOD = 2 * math.pi


class Convection(Task):
    """Minimize the residual of u_t + 30 u_x = 0, subject to u(x, 0) = sin x and u(0, t) = u(2π, t).

    Points are rows (x, t) of [0, 2π) × [0, 1]. There is no data inside the domain.
    """

    def build(self) -> None:
        self.net = perceptron(2, 48, 48, 48, 1)
        self.extent = torch.tensor([PERIOD, 1.0])
        times, zero = torch.linspace(0, 1, 64), torch.zeros(1)
        start = torch.cartesian_prod(torch.arange(48) * PERIOD / 48, zero)
        self.start_values = self.exact(start)
        # One tensor, so that the constraints cost one forward pass.
        self.edge = torch.cat([start, torch.cartesian_prod(zero, times), torch.cartesian_prod(zero + PERIOD, times)])
        self.nodes = torch.quasirandom.SobolEngine(2).draw(2048) * self.extent
        self.grid = torch.cartesian_prod(torch.arange(128) * PERIOD / 128, torch.linspace(0, 1, 101))

    def exact(self, points: Tensor) -> Tensor:
        return torch.sin(points[:, 0] - SPEED * points[:, 1])

    def predict(self, points: Tensor) -> Tensor:
        return self.net(2 * points / self.extent - 1).squeeze(1)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u_x, u_t = slope(self.predict(points), points).unbind(1)
        return u_t / SPEED + u_x

    def loss(self) -> Tensor:
        points = torch.rand(256, 2, dtype=self.extent.dtype, device=self.device) * self.extent
        return self.residual(points).square().mean()

    def full_loss(self) -> Tensor:
        return self.residual(self.nodes).square().mean()

    def constraints(self) -> Tensor:
        start, left, right = self.predict(self.edge).split([48, 64, 64])
        return torch.cat([start - self.start_values, left - right])

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.exact(self.grid))
