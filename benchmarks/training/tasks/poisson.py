"""Δu = -2π² sin(πx) sin(πy) on [-1, 1]², with the solution u = sin(πx) sin(πy) + xy."""

import math

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .base import NOISE, Task, perceptron, relative_l2, slope

AMPLITUDE = 2 * math.pi**2


def bump(points: Tensor) -> Tensor:
    return (math.pi * points).sin().prod(-1)


def chebyshev_square(count: int) -> Tensor:
    axis = torch.cos(math.pi * (torch.arange(count) + 0.5) / count)
    return torch.cartesian_prod(axis, axis)


class Poisson(Task):
    def lay_out(self) -> None:
        # Sixteen points on the bottom side; three quarter turns give the others, with no corner twice.
        sides = [torch.stack([torch.arange(-8, 8) / 8, torch.full((16,), -1.0)], dim=1)]
        for _ in range(3):
            x, y = sides[-1].unbind(1)
            sides.append(torch.stack([-y, x], dim=1))
        self.edge = torch.cat(sides)
        self.edge_values = self.exact(self.edge)
        axis = torch.linspace(-1, 1, 64)
        self.grid = torch.cartesian_prod(axis, axis)

    def exact(self, points: Tensor) -> Tensor:
        return bump(points) + points[:, 0] * points[:, 1]

    def predict(self, points: Tensor) -> Tensor:
        return self.net(points).squeeze(1)

    def residual(self, points: Tensor) -> Tensor:
        x = points.detach().requires_grad_()
        u_x, u_y = slope(self.predict(x), x).unbind(1)
        return slope(u_x, x)[:, 0] + slope(u_y, x)[:, 1] + AMPLITUDE * bump(points)

    def edge_mismatch(self) -> Tensor:
        return self.predict(self.edge) - self.edge_values

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.exact(self.grid))


class PoissonHard(Poisson):
    """Fit 500 noisy values, subject to the PDE at 144 nodes and 64 boundary values."""

    widths: tuple[int, ...] = (2, 24, 24, 1)
    side, cuts = 12, (12**2,)

    def build(self) -> None:
        self.net = perceptron(*self.widths)
        self.lay_out()
        self.nodes = chebyshev_square(self.side)
        self.sensors = 2 * torch.rand(500, 2) - 1
        self.observed = self.exact(self.sensors) + NOISE * torch.randn(500)

    def loss(self) -> Tensor:
        batch = torch.randint(len(self.sensors), (64,), device=self.device)
        return mse_loss(self.predict(self.sensors[batch]), self.observed[batch])

    def full_loss(self) -> Tensor:
        return mse_loss(self.predict(self.sensors), self.observed)

    def constraints(self) -> Tensor:
        return torch.cat([self.residual(self.nodes) / AMPLITUDE, self.edge_mismatch()])
