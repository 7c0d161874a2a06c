"""Fit the noisy start of a trajectory, and let its ODE carry the fit over the rest of [0, 1]."""

import math
from abc import abstractmethod
from typing import ClassVar

import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor, nn
from torch.nn.functional import mse_loss

from .base import NOISE, Task, perceptron, relative_l2, slope


class Oscillator(Task):
    batch_size: ClassVar[int]

    @abstractmethod
    def exact(self, t: Tensor) -> Tensor:
        """The true trajectory at a column of times."""

    def lay_out(self, nodes: int, observations: int, until: float) -> None:
        self.nodes = torch.linspace(0, 1, nodes).unsqueeze(1)
        self.times = until * torch.rand(observations, 1)
        self.observed = self.exact(self.times) + NOISE * torch.randn(observations, 1)
        self.grid = torch.linspace(0, 1, 500).unsqueeze(1)
        self.reference = self.exact(self.grid)

    def predict(self, t: Tensor) -> Tensor:
        return self.net(8 * t - 4)  # a wide input range lets tanh units resolve several periods

    def motion(self) -> tuple[Tensor, Tensor, Tensor]:
        """Position, velocity and acceleration at the collocation nodes."""
        t = self.nodes.detach().requires_grad_()
        position = self.predict(t)
        velocity = slope(position, t)
        return position.flatten(), velocity.flatten(), slope(velocity, t).flatten()

    def loss(self) -> Tensor:
        batch = torch.randint(len(self.times), (self.batch_size,), device=self.device)
        return mse_loss(self.predict(self.times[batch]), self.observed[batch])

    def full_loss(self) -> Tensor:
        return mse_loss(self.predict(self.times), self.observed)

    def error(self) -> float:
        return relative_l2(self.predict(self.grid), self.reference)


class Spring(Oscillator):
    """u'' + 4u' + 400u = 0 at 40 nodes. There is no initial condition, so u = 0 is feasible and wrong."""

    batch_size = 32
    frequency = math.sqrt(400 - 2**2)

    def build(self) -> None:
        self.net = perceptron(1, 32, 32, 32, 1)
        self.lay_out(nodes=40, observations=200, until=0.4)

    def modes(self, t: Tensor) -> Tensor:
        """Two columns that span the ODE's solutions."""
        phase = self.frequency * t
        return (-2 * t).exp() * torch.cat([phase.cos(), phase.sin()], dim=1)

    def exact(self, t: Tensor) -> Tensor:
        return self.modes(t) @ t.new_tensor([[1.0], [2 / self.frequency]])  # released from rest at u = 1

    def constraints(self) -> Tensor:
        position, velocity, acceleration = self.motion()
        return position + (acceleration + 4 * velocity) / 400


class Pendulum(Oscillator):
    """u'' + 10a u' + 100b sin u = 0 at 48 nodes, from rest at u = 2. The network also learns a and b."""

    batch_size, cuts = 128, (48,)
    true_coefficients = (0.3, 1.0)

    def build(self) -> None:
        self.net = perceptron(1, 32, 32, 1)
        self.net.coefficients = nn.Parameter(torch.full((2,), 0.5))
        self.lay_out(nodes=48, observations=2000, until=0.5)

    @staticmethod
    def swing(t: Tensor, damping: float, stiffness: float) -> Tensor:
        def field(_: float, state: np.ndarray) -> tuple[float, float]:
            angle, rate = state
            return rate, -10 * damping * rate - 100 * stiffness * math.sin(angle)

        solution = solve_ivp(field, (0, 1), (2.0, 0.0), rtol=1e-10, atol=1e-12, dense_output=True)
        return t.new_tensor(solution.sol(t.flatten().cpu().numpy())[0]).unsqueeze(1)

    def exact(self, t: Tensor) -> Tensor:
        return self.swing(t, *self.true_coefficients)

    def constraints(self) -> Tensor:
        angle, rate, acceleration = self.motion()
        rate = rate / 10  # in units of the natural frequency, every term is of order one
        damping, stiffness = self.net.get_parameter("coefficients")
        equation = acceleration / 100 + damping * rate + stiffness * angle.sin()
        return torch.cat([equation, angle[:1] - 2, rate[:1]])
