"""Inverse problems whose collocation points can be redrawn. Seed torch, then construct one."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from benchmarks.training.tasks import Pendulum, Spring, Task
from benchmarks.training.tasks.base import perceptron, relative_l2, slope


class FirstOrder(Task):
    """Noisy states from the start of a trajectory, under y' = field(y) at nodes over all of it.

    The coefficients are learnt too. Times run over [0, 1], which stands for `duration`.
    """

    start: ClassVar[tuple[float, ...]]
    true_coefficients: ClassVar[tuple[float, ...]]
    duration: ClassVar[float]
    observed_until: ClassVar[float]
    noise: ClassVar[float]
    node_count: ClassVar[int]

    @abstractmethod
    def field(self, y: Tensor, coefficients: Tensor) -> Tensor: ...

    def build(self) -> None:
        self.net = perceptron(1, 32, 32, len(self.start))
        self.net.coefficients = nn.Parameter(torch.full((len(self.true_coefficients),), 0.5))
        self.nodes, self.grid = (torch.linspace(0, 1, count)[:, None] for count in (self.node_count, 500))
        self.times = torch.linspace(0, self.observed_until, 400)[:, None]
        self.observed = self.exact(self.times) + self.noise * torch.randn(400, len(self.start))
        self.reference = self.exact(self.grid)

    def exact(self, t: Tensor) -> Tensor:
        coefficients = torch.tensor(self.true_coefficients, dtype=torch.float64)

        def rate(_: float, y: np.ndarray) -> np.ndarray:
            return self.duration * self.field(torch.from_numpy(y), coefficients).numpy()

        path = solve_ivp(rate, (0, 1), self.start, rtol=1e-9, atol=1e-11, dense_output=True).sol
        return t.new_tensor(path(t.flatten().cpu().numpy()).T)

    def predict(self, t: Tensor) -> Tensor:
        return self.net(8 * t - 4)

    def loss(self) -> Tensor:
        batch = torch.randint(len(self.times), (128,), device=self.device)
        return mse_loss(self.predict(self.times[batch]), self.observed[batch])

    def full_loss(self) -> Tensor:
        return mse_loss(self.predict(self.times), self.observed)

    def constraints(self) -> Tensor:
        t = self.nodes.detach().requires_grad_()
        y = self.predict(t)
        rates = torch.cat([slope(column, t) for column in y.unbind(1)], 1) / self.duration
        return (rates - self.field(y, self.net.get_parameter("coefficients"))).flatten()

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.reference)


class PredatorPrey(FirstOrder):
    """The demo's problem: Lotka–Volterra, in the logarithms of the populations."""

    start, true_coefficients = (0.0, -0.2231), (1.5, 1.0, 2.0, 1.0)
    duration, observed_until, noise, node_count = 8.0, 0.5, 0.05, 32

    def field(self, y: Tensor, coefficients: Tensor) -> Tensor:
        (prey, predators), (a, b, c, d) = y.exp().unbind(-1), coefficients
        return torch.stack([a - b * predators, d * prey - c], -1)


class VanDerPol(FirstOrder):
    """A relaxation oscillator, with its rest point as a feasible trap."""

    start, true_coefficients = (2.0, 0.0), (1.0, 1.0)
    duration, observed_until, noise, node_count = 10.0, 0.6, 0.05, 48

    def field(self, y: Tensor, coefficients: Tensor) -> Tensor:
        (position, velocity), (damping, stiffness) = y.unbind(-1), coefficients
        return torch.stack([velocity, damping * (1 - position**2) * velocity - stiffness * position], -1)


class Epidemic(FirstOrder):
    """The susceptible and the infected, in an outbreak seen to just past its peak."""

    start, true_coefficients = (0.98, 0.02), (1.6, 0.4)
    duration, observed_until, noise, node_count = 12.0, 0.45, 0.02, 32

    def field(self, y: Tensor, coefficients: Tensor) -> Tensor:
        (susceptible, infected), (contact, recovery) = y.unbind(-1), coefficients
        return torch.stack([-contact * susceptible * infected, (contact * susceptible - recovery) * infected], -1)


class Duffing(FirstOrder):
    """A damped mass on a hardening spring, seen for half of its ring-down."""

    start, true_coefficients = (1.2, 0.0), (0.3, 1.0, 0.8)
    duration, observed_until, noise, node_count = 9.0, 0.5, 0.05, 40

    def field(self, y: Tensor, coefficients: Tensor) -> Tensor:
        (position, velocity), (friction, linear, cubic) = y.unbind(-1), coefficients
        return torch.stack([velocity, -friction * velocity - linear * position - cubic * position**3], -1)


Problem = Spring | Pendulum | FirstOrder
PROBLEMS: dict[str, type[Problem]] = {
    problem.__name__: problem for problem in (Spring, Pendulum, PredatorPrey, VanDerPol, Epidemic, Duffing)
}
