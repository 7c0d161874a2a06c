"""What every task provides, and the pieces that tasks share."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

NOISE = 0.05  # standard deviation of the measurement noise in every task that fits data


class Task(ABC):
    """A network, a stochastic objective, constraints and a measure of error.

    Only `loss` draws random numbers, so measuring a run does not change its minibatches.
    """

    dtype: ClassVar[torch.dtype | None] = None  # torch's default
    lr: ClassVar[float] = 1e-2  # for this library
    tolerance: ClassVar[float] = math.inf  # the violation that a peer may have, where more would buy it accuracy
    cuts: ClassVar[tuple[int, ...]] = ()  # between the blocks of `constraints`
    is_classifier: ClassVar[bool] = False
    net: nn.Sequential

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        default = torch.get_default_dtype()
        torch.set_default_dtype(self.dtype or default)
        try:
            self.build()
        finally:
            torch.set_default_dtype(default)
        self.cast(self.dtype or default)

    def cast(self, dtype: torch.dtype) -> None:
        """Put the network and the data on the task's device, in the given precision."""
        self.net.to(self.device, dtype)
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor):
                setattr(self, name, value.to(self.device, dtype if value.is_floating_point() else value.dtype))

    @abstractmethod
    def build(self) -> None:
        """Create the network and the data on the CPU, so that a seed means the same problem on every device."""

    @abstractmethod
    def loss(self) -> Tensor:
        """The objective on a fresh minibatch."""

    @abstractmethod
    def full_loss(self) -> Tensor:
        """A deterministic objective, for methods with a line search."""

    @abstractmethod
    def constraints(self) -> Tensor:
        """The values that must be zero, as one flat tensor, by plain autograd."""

    @abstractmethod
    def error(self) -> float:
        """The relative L2 distance to the true solution, or the test misclassification rate."""

    def blocks(self) -> list[tuple[Tensor, bool]]:
        """The rows by kind, each with whether it need only be at most zero."""
        rows = self.constraints()
        return [(block, False) for block in (rows.tensor_split(self.cuts) if self.cuts else [rows]) if len(block)]

    def violations(self) -> list[Tensor]:
        return [rows.relu() if is_limit else rows for rows, is_limit in self.blocks()]

    def violation(self) -> float:
        return torch.cat(self.violations()).abs().max().item()


def perceptron(*sizes: int, activation: type[nn.Module] = nn.Tanh) -> nn.Sequential:
    net = nn.Sequential(nn.Linear(sizes[0], sizes[1]))
    for depth in range(2, len(sizes)):
        net.extend([activation(), nn.Linear(sizes[depth - 1], sizes[depth])])
    return net


def slope(values: Tensor, inputs: Tensor) -> Tensor:
    """Differentiate each value by its own input row; rows are independent, so one backward pass does all."""
    (gradient,) = torch.autograd.grad(values.sum(), inputs, create_graph=True)
    return gradient


def relative_l2(values: Tensor, exact: Tensor) -> float:
    return torch.dist(values, exact).item() / exact.norm().item()
