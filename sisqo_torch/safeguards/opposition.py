"""How much of the loss's gradient the constraints are holding back: the sign that a fit is being lost."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Point, Variables
from sisqo_torch.state import Kept, Part

_RATE = 0.1  # about ten steps, as Adam's momentum has
_EARLY_STEPS = 1500
# A loss that vanishes at once, as a homogeneous equation's residual does, has no fit to lose, and needs no warning.
_QUICK_STEPS, _VANISHED = 300, 1e-3
_LOST = 0.1  # share of the gradient; runs that have kept their fit end at a tenth of this
_STILL_LARGE = 0.7  # of the early gradient's square; noisy data alone can oppose as much of a smaller one
_WELL_POSED = (0.3, 4.0)  # ‖y‖/‖Jᵀy‖ for rows of unit length that are far from dependent


class Unopposed(Part):
    """The paper's choice."""

    normal_cost = Kept("mean_normal_step_cost", 0.0)  # to the loss; it is negative where the rows lead to the fit

    @property
    def share(self) -> float:
        return 0.0

    def overpowers(self, forced: bool) -> bool:
        return False

    def measure(self, point: Point) -> None:
        """Called while `point` still has its gradient."""

    def weigh(self, point: Point, variables: Variables) -> None:
        """Called next."""

    def learn(self, scaled_y: Tensor, normal_cost: float, force: Callable[[], Tensor] | None) -> None:
        """`normal_cost` is gᵀv. Pass a way to Jᵀy if the next step will not have it."""


class Opposition(Unopposed):
    """The multipliers come from earlier batches, so in −gᵀJᵀy the gradient's noise averages out."""

    opposed = Kept("opposed_gradient_square", 0.0)
    square = Kept("gradient_square", 0.0)
    early = Kept("early_gradient_square", 0.0)
    count = Kept("gradient_count", 0)
    trivial = Kept("loss_was_trivial", False)
    leverage = Kept("multiplier_leverage", 0.0)  # the logarithm of ‖y‖/‖Jᵀy‖
    y_square = Kept[Tensor | None]("scaled_multiplier_square", None)
    force = Kept[Tensor | None]("constraint_force", None, "parameters")  # Jᵀy outlasts the rows behind it

    @property
    def share(self) -> float:
        """A gradient that has become small is no sign of a lost fit, however much of it is opposed."""
        return self.opposed / max(self.square, self.early) if self.early and not self.trivial else 0.0

    def overpowers(self, forced: bool) -> bool:
        """Constraints that honestly cost loss oppose it too, but a collapsed network makes their rows dependent.

        `forced` says that the gentle start found them so, and had to end against the loss's resistance.
        """
        dependent = not _WELL_POSED[0] < math.exp(self.leverage) < _WELL_POSED[1]
        return self.share > _LOST and self.square > _STILL_LARGE * self.early and (forced or dependent)

    def measure(self, point: Point) -> None:
        g, self._force = point.gradient, point.force if self.force is None else self.force
        self._products = [torch.dot(g, self._force), torch.dot(g, g)]

    def weigh(self, point: Point, variables: Variables) -> None:
        scaled = variables.from_gradient(self._force)
        del self._force
        if self.y_square is not None:
            point.linearization.ranks.later([*self._products, torch.dot(scaled, scaled), self.y_square], self._receive)

    def _receive(self, overlap: float, square: float, force_square: float, y_square: float) -> None:
        self.count += 1
        rate = max(_RATE, 1 / self.count)
        self.opposed += rate * (-overlap - self.opposed)
        self.square += rate * (square - self.square)
        if self.count <= _EARLY_STEPS:
            self.early += (square - self.early) / self.count
        self.trivial |= self.count <= _QUICK_STEPS and self.square < _VANISHED * self.early
        if 0 < force_square < math.inf and 0 < y_square < math.inf:
            self.leverage += rate * ((math.log(y_square) - math.log(force_square)) / 2 - self.leverage)

    def learn(self, scaled_y: Tensor, normal_cost: float, force: Callable[[], Tensor] | None) -> None:
        self.normal_cost += _RATE * (normal_cost - self.normal_cost)
        self.y_square, self.force = torch.dot(scaled_y, scaled_y), None if force is None else force()
