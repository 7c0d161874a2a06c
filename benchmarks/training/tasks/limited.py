"""Tasks with inequalities."""

import math
from abc import abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from .base import Task, perceptron, relative_l2, slope
from .classifiers import Digits


class Limited(Task):
    lr, tolerance = 2e-2, 1e-3

    @abstractmethod
    def excess(self) -> Tensor:
        """The values that must be at most zero, as one flat tensor."""

    def constraints(self) -> Tensor:
        return torch.zeros(0, device=self.device)

    def blocks(self) -> list[tuple[Tensor, bool]]:
        return [*super().blocks(), (self.excess(), True)]


class ShapedFit(Limited):
    """A few noisy samples of a function whose shape is known."""

    grid: Tensor

    @abstractmethod
    def exact(self, x: Tensor) -> Tensor: ...

    def observe(self, sites: Tensor, noise: float) -> None:
        self.sites, self.observed = sites, self.exact(sites) + noise * torch.randn(len(sites))

    def loss(self) -> Tensor:
        batch = torch.randint(len(self.sites), (32,), device=self.device)
        return mse_loss(self.net(self.sites[batch]).squeeze(1), self.observed[batch])

    def full_loss(self) -> Tensor:
        return mse_loss(self.net(self.sites).squeeze(1), self.observed)

    def error(self) -> float:
        return relative_l2(self.net(self.grid).squeeze(1), self.exact(self.grid))


class Monotone(ShapedFit):
    """The function rises with both of its inputs: 512 slopes may not be negative."""

    def build(self) -> None:
        self.net = perceptron(2, 32, 32, 1)
        self.nodes, self.grid = (torch.cartesian_prod(*2 * [torch.linspace(-1, 1, side)]) for side in (16, 64))
        self.observe(2 * torch.rand(120, 2) - 1, noise=0.2)

    def exact(self, x: Tensor) -> Tensor:
        return (6 * x[:, 0]).tanh() + x[:, 1].clamp_min(0).square()

    def excess(self) -> Tensor:
        nodes = self.nodes.detach().requires_grad_()
        return slope(-self.net(nodes), nodes).flatten()


class Distance(ShapedFit):
    """The distance to the nearest of three points. Like any distance, it has a slope of at most 1: 400 limits."""

    def build(self) -> None:
        self.net = perceptron(2, 32, 32, 1)
        self.nodes, self.grid = (torch.cartesian_prod(*2 * [torch.linspace(-1, 1, side)]) for side in (20, 48))
        self.centres = torch.tensor([[-0.5, -0.4], [0.6, -0.2], [0.0, 0.7]])
        self.observe(2 * torch.rand(150, 2) - 1, noise=0.1)

    def exact(self, x: Tensor) -> Tensor:
        return (x[:, None] - self.centres).norm(dim=2).amin(1)

    def excess(self) -> Tensor:
        nodes = self.nodes.detach().requires_grad_()
        return slope(self.net(nodes), nodes).square().sum(1) - 1


class Obstacle(Limited):
    """A string pinned at ±1 has the least energy that keeps it above 1 − 4x² at 201 points."""

    def build(self) -> None:
        self.net = perceptron(1, 32, 32, 1)
        self.nodes, self.grid, self.ends = (torch.linspace(-1, 1, count).unsqueeze(1) for count in (201, 500, 2))

    def predict(self, x: Tensor) -> Tensor:
        return self.net(3 * x)

    def exact(self, x: Tensor) -> Tensor:
        touch = 1 - math.sqrt(0.75)  # where the tangent from an end meets the obstacle
        return torch.where(x.abs() > touch, 8 * touch * (1 - x.abs()), 1 - 4 * x.square())

    def energy(self, x: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        return slope(self.predict(x), x).square().mean()

    def loss(self) -> Tensor:
        cells = torch.arange(-64, 64, device=self.device).unsqueeze(1)
        return self.energy((cells + torch.rand(128, 1, device=self.device)) / 64)

    def full_loss(self) -> Tensor:
        return self.energy(self.grid)

    def constraints(self) -> Tensor:
        return self.predict(self.ends).flatten()

    def excess(self) -> Tensor:
        return (1 - 4 * self.nodes.square() - self.predict(self.nodes)).flatten()

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.exact(self.grid))


class SpectralLimits(Digits, Limited):
    """No singular value of any layer is above 2: 90 constraints."""

    def excess(self) -> Tensor:
        return torch.cat([torch.linalg.svdvals(self.net.get_parameter(f"{i}.weight")) for i in (0, 2, 4)]) - 2
