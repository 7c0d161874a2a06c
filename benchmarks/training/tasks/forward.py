"""Forward problems to be solved to many digits, in float64. The loss is the mean squared residual of the equation."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from numpy.polynomial.hermite import hermgauss
from torch import Tensor

from .base import Task, perceptron, relative_l2, slope
from .poisson import Poisson


def line(count: int) -> Tensor:
    return torch.linspace(-1, 1, count)


class Forward(Task):
    """Points are rows of [-1, 1]². Where the second coordinate is time, it stands for 2t − 1."""

    dtype = torch.float64
    outputs: ClassVar[int] = 1

    def build(self) -> None:
        self.net = perceptron(2, 32, 32, 32, self.outputs)
        self.nodes = 2 * torch.quasirandom.SobolEngine(2).draw(1024, dtype=self.dtype) - 1
        self.grid = torch.cartesian_prod(line(128), line(51))
        self.lay_out()
        self.reference = self.exact(self.grid)

    @abstractmethod
    def lay_out(self) -> None:
        """Place the points of the constraints."""

    @abstractmethod
    def exact(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def residual(self, points: Tensor) -> Tensor: ...

    def predict(self, points: Tensor) -> Tensor:
        return self.net(points).squeeze(1)

    def sample(self, count: int) -> Tensor:
        return 2 * torch.rand(count, 2, dtype=self.dtype, device=self.device) - 1

    def fresh_residuals(self, rows: int) -> Callable[[], Tensor]:
        points = self.sample(rows // self.outputs)
        return lambda: self.residual(points)

    def loss(self) -> Tensor:
        return self.residual(self.sample(256)).square().mean()

    def full_loss(self) -> Tensor:
        return self.residual(self.nodes).square().mean()

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.reference)


def start_and_ends(across: Tensor, along: Tensor) -> Tensor:
    low, high = torch.tensor([-1.0]), torch.tensor([1.0])
    return torch.cat([torch.cartesian_prod(*pair) for pair in ((across, low), (low, along), (high, along))])


class SolvePoisson(Poisson, Forward):
    """The equation at random points, subject to 64 boundary values."""

    def constraints(self) -> Tensor:
        return self.edge_mismatch()


class SolveConvection(Forward):
    """`Convection`'s problem, on a narrower network."""

    cuts = (48,)

    def lay_out(self) -> None:
        self.edge = start_and_ends(line(49)[:-1], line(64))
        self.start_values = self.exact(self.edge[:48])

    def exact(self, points: Tensor) -> Tensor:
        return torch.sin(math.pi * points[:, 0] - 15 * (points[:, 1] + 1))

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u_x, u_s = slope(self.predict(points), points).unbind(1)
        return u_s / 15 + u_x / math.pi

    def constraints(self) -> Tensor:
        start, left, right = self.predict(self.edge).split([48, 64, 64])
        return torch.cat([start - self.start_values, left - right])


class Burgers(Forward):
    """u_t + u u_x = (0.01/π) u_xx from u = −sin πx, with u = 0 at both ends. A shock forms at x = 0."""

    viscosity = 0.01 / math.pi

    def lay_out(self) -> None:
        self.edge = start_and_ends(line(48), line(25)[1:])
        self.edge_values = self.exact(self.edge)

    def exact(self, points: Tensor) -> Tensor:
        """The Cole–Hopf transform, by Gauss–Hermite quadrature."""
        nodes, weights = (points.new_tensor(array) for array in hermgauss(200))
        origins = math.pi * (points[:, :1] - nodes * (2 * self.viscosity * (points[:, 1:] + 1)).sqrt())
        density = torch.softmax(weights.log() - origins.cos() / (2 * math.pi * self.viscosity), dim=1)
        return -torch.linalg.vecdot(density, origins.sin())

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u = self.predict(points)
        u_x, u_s = slope(u, points).unbind(1)
        return 2 * u_s + u * u_x - self.viscosity * slope(u_x, points)[:, 0]

    def constraints(self) -> Tensor:
        return self.predict(self.edge) - self.edge_values


class SolveKleinGordon(Forward):
    """u_tt − u_xx + u³ = f, for u = x cos 3πt + (xt)³. The start prescribes u and u_t."""

    cuts = (-24,)

    def lay_out(self) -> None:
        self.edge = start_and_ends(line(24), line(33)[1:])
        self.edge_values = self.exact(self.edge)

    def exact(self, points: Tensor) -> Tensor:
        x, t = points[:, 0], (points[:, 1] + 1) / 2
        return x * torch.cos(3 * math.pi * t) + (x * t) ** 3

    def residual(self, points: Tensor) -> Tensor:
        x, t = points[:, 0], (points[:, 1] + 1) / 2
        source = 6 * x * t * (x**2 - t**2) - 9 * math.pi**2 * x * torch.cos(3 * math.pi * t) + self.exact(points) ** 3
        points = points.detach().requires_grad_()
        u = self.predict(points)
        u_x, u_s = slope(u, points).unbind(1)
        return 4 * slope(u_s, points)[:, 1] - slope(u_x, points)[:, 0] + u**3 - source

    def constraints(self) -> Tensor:
        edge = self.edge.detach().requires_grad_()
        u = self.predict(edge)
        return torch.cat([u - self.edge_values, slope(u, edge)[:24, 1]])


class SolveKovasznay(Forward):
    """Steady Navier–Stokes flow behind a grid, at Reynolds number 40, on [-0.5, 1] × [-0.5, 0.5]: three equations."""

    outputs = 3
    reynolds = 40.0

    def lay_out(self) -> None:
        ends = torch.tensor([-1.0, 1.0])
        self.edge = torch.cat([torch.cartesian_prod(ends, line(17)), torch.cartesian_prod(line(17)[1:-1], ends)])
        self.edge_values, self.stretch = self.exact(self.edge), torch.tensor([4 / 3, 2.0])

    def exact(self, points: Tensor) -> Tensor:
        rate = self.reynolds / 2 - math.sqrt(self.reynolds**2 / 4 + 4 * math.pi**2)
        wake, phase = torch.exp(rate * (0.25 + 0.75 * points[:, 0])), math.pi * points[:, 1]
        return torch.stack([1 - wake * phase.cos(), rate / (2 * math.pi) * wake * phase.sin(), (1 - wake**2) / 2], 1)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        flow = self.predict(points)
        *velocity, pressure = (slope(part, points) * self.stretch for part in flow.unbind(1))
        equations = [velocity[0][:, 0] + velocity[1][:, 1]]
        for axis, gradient in enumerate(velocity):
            laplacian = sum(slope(gradient[:, i], points)[:, i] * self.stretch[i] for i in range(2))
            equations.append((flow[:, :2] * gradient).sum(1) + pressure[:, axis] - laplacian / self.reynolds)
        return torch.cat(equations)

    def constraints(self) -> Tensor:
        mismatch = self.predict(self.edge) - self.edge_values
        return torch.cat([mismatch[:, :2].flatten(), mismatch[:1, 2]])


class SolveBeam(Forward):
    """A vibrating beam on hinges, u_tt + u_xxxx = 0, written as two equations with the bending moment m = u_xx."""

    outputs = 2
    wavenumbers, amplitudes = (math.pi / 2, math.pi), (1.0, 0.3)
    half_time = 0.4

    def lay_out(self) -> None:
        self.edge = start_and_ends(line(20), line(21)[1:])
        self.edge_values = self.exact(self.edge)

    def exact(self, points: Tensor) -> Tensor:
        k, (x, t) = points.new_tensor(self.wavenumbers), (points + 1).split(1, dim=1)
        modes = points.new_tensor(self.amplitudes) * (k * x).sin() * (k**2 * self.half_time * t).cos()
        return torch.stack([modes.sum(1), -modes @ k**2 / math.pi**2], 1)

    def residual(self, points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        u, moment = self.predict(points).unbind(1)  # the latter over π²
        u_x, u_s = slope(u, points).unbind(1)
        u_tt, m_xx = slope(u_s, points)[:, 1] / self.half_time**2, slope(slope(moment, points)[:, 0], points)[:, 0]
        return torch.cat([slope(u_x, points)[:, 0] / math.pi**2 - moment, (u_tt / math.pi**2 + m_xx) / math.pi**2])

    def constraints(self) -> Tensor:
        edge = self.edge.detach().requires_grad_()
        state = self.predict(edge)
        mismatch = state - self.edge_values
        return torch.cat([mismatch[:, 0], mismatch[20:, 1], slope(state[:, 0], edge)[:20, 1]])
