"""What every task provides, and the pieces that tasks share."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

NOISE = 0.05  # standard deviation of the measurement noise in every task that fits data


class Task(ABC):
    """A network, a stochastic objective, constraints and a measure of error.

    Only `loss` draws random numbers, so measuring a run does not change its minibatches.
    """

    kind: ClassVar[str] = "equalities"  # decides which methods compete
    dtype: ClassVar[torch.dtype | None] = None  # torch's default
    tolerance: ClassVar[float] = 1e-3  # a run with less violation counts as feasible
    seconds: ClassVar[float] = 8.0
    sgd_lr: ClassVar[float] = 0.05  # for plain SISQO, which like SGD diverges above 2/curvature
    is_classifier: ClassVar[bool] = False
    is_wide: ClassVar[bool] = False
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

    def violation(self) -> float:
        return self.constraints().abs().max().item()

    def noise_floor(self) -> float | None:
        """The error of an exact fit of the governing equation to the same noisy data, where that is known."""
        return None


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
