"""Compare the deviations from `covariance` with those from fitting the exact solution by SciPy.

python -m benchmarks.uncertainty
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor, nn

from benchmarks.jobs import Jobs
from benchmarks.tables import spread, table
from sisqo_torch import SISQOGaussNewton

PI = math.pi


def slopes(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].unbind(1)


def grid(*counts: int) -> Tensor:
    """Over [-1, 1] in each coordinate."""
    return torch.cartesian_prod(*(torch.linspace(-1, 1, count) for count in counts)).reshape(-1, len(counts))


class Inverse:
    """Noisy readings of a solution, whose equation has the unknown `coefficients`. Seed torch first."""

    widths: tuple[int, ...]
    truth: tuple[float, ...]  # the coefficients, and then any unknowns that only the exact solution names
    start: tuple[float, ...]
    nodes: tuple[int, ...]
    readings, noise, steps = 200, 0.05, 60

    def __init__(self, redraws: bool = False) -> None:
        self.redraws, self.points = redraws, 2 * torch.rand(self.readings, len(self.nodes)) - 1
        self.measured = self.exact(self.points, torch.tensor(self.truth)) + self.noise * torch.randn(self.readings)
        layers = [nn.Linear(*pair) for pair in itertools.pairwise(self.widths)]
        for layer in layers:
            nn.init.xavier_normal_(layer.weight)
        self.net = nn.Sequential(*itertools.chain(*((layer, nn.Tanh()) for layer in layers)))[:-1]
        self.coefficients = torch.tensor(self.start, requires_grad=True)

    def u(self, points: Tensor) -> Tensor:
        return self.net(points)[:, 0]

    def exact(self, points: Tensor, unknowns: Tensor) -> Tensor:
        raise NotImplementedError

    def equation(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def conditions(self) -> dict[str, Callable[[], Tensor]]:
        return {}

    def misfit(self) -> Tensor:
        return self.u(self.points) - self.measured

    def optimizer(self) -> SISQOGaussNewton:
        def equation() -> Tensor:
            nodes = grid(*self.nodes)
            return self.equation((2 * torch.rand_like(nodes) - 1 if self.redraws else nodes).requires_grad_())

        return SISQOGaussNewton([*self.net.parameters(), self.coefficients], {"equation": equation} | self.conditions())


class Oscillator(Inverse):
    """u'' + 2γu' + ku = 0, from an unknown state."""

    widths, nodes, readings, steps = (1, 16, 16, 1), (40,), 60, 50
    truth, start = (0.6, 16.0, 0.5, 0.2), (0.2, 9.0)

    def exact(self, points: Tensor, unknowns: Tensor) -> Tensor:
        (damping, stiffness, a, b), t = unknowns, points[:, 0]
        angle = (stiffness - damping**2).sqrt() * t
        return (-damping * t).exp() * (a * angle.cos() + b * angle.sin())

    def equation(self, points: Tensor) -> Tensor:
        (damping, stiffness), (u_t,) = self.coefficients, slopes(u := self.u(points), points)
        return slopes(u_t, points)[0] + 2 * damping * u_t + stiffness * u


class Transport(Inverse):
    """u_t + cu_x = Du_xx from u = sin πx, periodic. The second coordinate is 2t − 1."""

    widths, nodes, truth, start = (3, 24, 24, 1), (17, 12), (1.0, 0.1), (0.5, 0.3)

    def u(self, points: Tensor) -> Tensor:
        x, s = points.unbind(1)
        return self.net(torch.stack([(PI * x).cos(), (PI * x).sin(), s], 1))[:, 0]

    def exact(self, points: Tensor, unknowns: Tensor) -> Tensor:
        (speed, diffusion), x, t = unknowns, points[:, 0], (points[:, 1] + 1) / 2
        return (-diffusion * PI**2 * t).exp() * (PI * (x - speed * t)).sin()

    def equation(self, points: Tensor) -> Tensor:
        (speed, diffusion), (u_x, u_s) = self.coefficients, slopes(self.u(points), points)
        return 2 * u_s + speed * u_x - diffusion * slopes(u_x, points)[0]

    def conditions(self) -> dict[str, Callable[[], Tensor]]:
        first = torch.cartesian_prod(torch.arange(32) / 16 - 1, -torch.ones(1))
        return {"start": lambda: self.u(first) - (PI * first[:, 0]).sin()}


class Absorption(Inverse):
    """−κΔu + σu = f on a square with u = 0 at its edge, for a source of two modes. It was kept out of development."""

    widths, nodes, truth, start, noise = (2, 24, 24, 1), (16, 16), (0.1, 1.0), (0.3, 0.4), 0.02

    def modes(self, points: Tensor) -> Tensor:
        x, y = points.unbind(1)
        return torch.stack([(PI * x / 2).cos() * (PI * y / 2).cos(), (PI * x).sin() * (PI * y).sin()], 1)

    def exact(self, points: Tensor, unknowns: Tensor) -> Tensor:
        return (self.modes(points) / (unknowns[0] * torch.tensor([PI**2 / 2, 2 * PI**2]) + unknowns[1])).sum(1)

    def equation(self, points: Tensor) -> Tensor:
        (conductivity, absorption), (u_x, u_y) = self.coefficients, slopes(u := self.u(points), points)
        laplacian = slopes(u_x, points)[0] + slopes(u_y, points)[1]
        return absorption * u - conductivity * laplacian - self.modes(points).sum(1)

    def conditions(self) -> dict[str, Callable[[], Tensor]]:
        nodes = grid(21, 21)
        edge = nodes[nodes.abs().amax(1) == 1]
        return {"edge": lambda: self.u(edge)}


class Fit(NamedTuple):
    values: Tensor
    deviations: Tensor


def by_network(problem: Inverse) -> Fit:
    optimizer = problem.optimizer()
    for _ in range(problem.steps):
        optimizer.step(problem.misfit)
    deviations = optimizer.covariance(problem.misfit, problem.coefficients).diagonal().sqrt()
    return Fit(problem.coefficients.detach(), deviations)


def by_exact_solution(problem: Inverse) -> Fit:
    fit = least_squares(
        lambda unknowns: (problem.exact(problem.points, torch.tensor(unknowns)) - problem.measured).numpy(),
        problem.truth,
    )
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (len(fit.fun) - len(fit.x))
    return Fit(*(torch.tensor(each[: len(problem.start)]) for each in (fit.x, np.sqrt(variances))))


def _compared(kind: type[Inverse], seed: int, redraws: bool) -> tuple[list[float], list[float]]:
    """The deviations over those of the exact fit, and the distances from that fit in its deviations."""
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(seed)
    ours, exact = by_network(problem := kind(redraws)), by_exact_solution(problem)
    gaps = (ours.values - exact.values).abs() / exact.deviations
    return (ours.deviations / exact.deviations).tolist(), gaps.tolist()


def agreement(jobs: Jobs) -> str:
    labels = {Oscillator: "A damped oscillator", Transport: "Advection with diffusion", Absorption: "Absorption †"}
    found, rows = jobs.run(_compared, itertools.product(labels, range(3), (False, True))), []
    for kind, label in labels.items():
        own = [pair for call, pair in found.items() if call[0] is kind]
        ratios, gaps = map(itertools.chain.from_iterable, zip(*own, strict=True))
        rows.append([label, spread(ratios, ".3f"), spread(gaps, ".2f")])
    return table(["Problem", "Deviation, over the reference's", "Distance from its fit, in deviations"], rows)
