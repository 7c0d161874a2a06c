"""What the gentle start's normal steps reveal about the rows: whether they can trap a network, or are being outrun."""

import math

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.state import Kept, Part
from sisqo_torch.step.parts import Normal

_INDEPENDENT = (0.4, 2.0)  # singular values of unit rows; those of an equation at many points pass both ends
_DEPENDENT = 0.1
_RUNAWAY = 1000.0  # forming a fit can raise the first violation of an equation's rows a hundredfold


class Conditioning(Part):
    least = Kept("least_singular_value_met", math.inf)
    most = Kept("largest_singular_value_met", 0.0)
    stretch = Kept[Tensor | None]("normal_step_stretch", None)  # ‖Jv‖/‖v‖, which waits for the next read
    first_scale = Kept[Tensor | None]("first_row_scale", None, "rows", "dtype")
    first_norm = Kept("first_constraint_norm", 0.0, "rows", "dtype")
    first_typical = Kept("first_typical_constraint_norm", 0.0)
    runs_away = False

    @property
    def independent(self) -> bool:
        return _INDEPENDENT[0] < self.least and self.are_spread_out

    @property
    def are_spread_out(self) -> bool:
        """Whether no direction moves many of them at once. Such rows cannot hold a whole function still."""
        return 0 < self.most < _INDEPENDENT[1]

    @property
    def overlap(self) -> bool:
        """Whether they are known not to be independent."""
        return self.most > 0 and not self.independent

    @property
    def dependent(self) -> bool:
        return self.least < _DEPENDENT

    def measure(self, here: Linearization) -> None:
        """Judge ‖c‖ in the first scale: a loss that is unbounded escapes a mild penalty by making the rows long."""
        if self.first_scale is not None and self.stretch is not None:
            c = here.c * self.first_scale
            here.ranks.later([torch.dot(c, c), self.stretch], self._receive)

    def _receive(self, square: float, stretch: float) -> None:
        self.most = max(self.most, stretch)
        if not self.first_norm:  # the start was feasible
            self.first_norm = math.sqrt(square)
        # A network that starts at zero has next to no violation to compare with.
        self.runs_away = math.sqrt(square) > _RUNAWAY * max(self.first_norm, self.first_typical / 100)

    def learn(self, scaled: Scaled, normal: Normal, mu: float) -> None:
        if not scaled.is_violated or not normal.length:
            self.stretch = scaled.c.new_zeros(())
        else:
            self.least = min(self.least, normal.length / normal.w_norm)
            self.stretch = torch.add(normal.residual, normal.w, alpha=-mu).sub_(scaled.c).norm() / normal.length
        if self.first_scale is None:
            self.first_scale = scaled.times_row_scale(torch.ones_like(scaled.linearization.c))
            self.first_typical = scaled.typical
            self.first_norm = scaled.c_norm if scaled.is_violated else 0.0
