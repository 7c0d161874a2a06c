"""What a method may ask of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class Definition(NamedTuple):
    """A noise-free problem: minimize ``objective`` subject to ``constraint`` = 0."""

    start: Tensor
    objective: Map
    constraint: Map


class Problem(ABC):
    """A problem with noisy gradients, in float64.

    The variables lie along the last dimension of ``x``. Except in the two error measures, leading dimensions
    are a batch of points, which lets Subgrad run all its merit parameters at once.
    """

    name: str
    start: Tensor

    @abstractmethod
    def objective(self, x: Tensor) -> Tensor:
        """The expected objective."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of the expected objective."""

    @abstractmethod
    def draw_gradient(self, generator: torch.Generator) -> Map:
        """Draw the noise once, from a CPU generator, and return the stochastic gradient for that draw."""

    @abstractmethod
    def constraint(self, x: Tensor) -> Tensor:
        """c(x), differentiable by autograd."""

    @abstractmethod
    def stationarity(self, x: Tensor) -> float:
        """‖∇f + Jᵀy‖∞ with the true gradient and least-squares multipliers y."""

    def feasibility(self, x: Tensor) -> float:
        """‖c‖∞."""
        return self.constraint(x.detach()).abs().max().item()

    @property
    def dimensions(self) -> tuple[int, int]:
        """The numbers of variables and of constraints."""
        return self.start.numel(), self.constraint(self.start).numel()
