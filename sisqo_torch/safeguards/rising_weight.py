"""The gentle start for Gauss–Newton. Damping μ makes the constraints a penalty, whose weight is λ/μ.

A row of c first counts as much as a residual, since more would trap the network. The weight rises as λ falls, and
whenever the steps have little left to gain, until μ is lost in rounding.

For a network it stops at the corner of the L-curve (Hansen, 1992). Past it the multipliers soar, and the last digits of
nearly dependent rows are bought with the fit.
"""

import math

from sisqo_torch.curvature.gauss_newton import FIRST_SHIFT, GaussNewton
from sisqo_torch.curvature.units import in_layers
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.safeguards.gentle_start import AtOnce
from sisqo_torch.safeguards.levenberg import Levenberg
from sisqo_torch.state import Kept, State
from sisqo_torch.step.parts import Normal

_FITTED = 1e-3  # a λ that has fallen this far tells of a fit that has formed
_RISE, _CREEP = 3.0, 1.01  # per step, with and without a reason
_SATURATED = 0.3  # once the normal step leaves less of c, a higher weight hardly raises the multipliers
_NEAR = 1e-3  # of a typical ‖c‖
_STRICT = 1e3  # a weight at which the start counts as over
_AT_ONCE = 1e8
_SOARED = 10.0  # times the multipliers' norm at the corner


class RisingWeight(AtOnce):
    least_shift = Kept("least_gauss_newton_shift", FIRST_SHIFT)
    extra = Kept("extra_constraint_weight", 1.0)
    corner = Kept[tuple[float, float, float] | None]("weight_corner", None, "rows")  # ‖y‖, ‖r‖² and ‖c‖

    def __init__(self, state: State, curvature: GaussNewton, search: Levenberg, gentle: bool) -> None:
        super().__init__(state)
        self._curvature, self._search, self._first = curvature, search, 1.0 if gentle else _AT_ONCE

    @property
    def _weight(self) -> float:
        return self._first * self.extra * math.sqrt(max(_FITTED / self.least_shift, 1.0))

    @property
    def active(self) -> bool:
        return self._weight < _STRICT

    @property
    def least_damping(self) -> float:
        self._asked = self._curvature.relative_shift / self._weight
        return self._asked

    def learn(self, scaled: Scaled, normal: Normal, mu: float, lasting: bool) -> None:
        search = self._search
        saturated = normal.predicted_norm <= _SATURATED * scaled.c_norm + scaled.noise
        near = scaled.c_norm < _NEAR * scaled.typical
        self.least_shift = min(self.least_shift, self._curvature.relative_shift)
        if near and any(in_layers(self.state.flat)) and self._is_past_corner(scaled.c_norm):
            self.extra = max(self.extra * min(self._asked / mu, 1.0) / _RISE, 1.0)
        elif mu <= self._asked:
            # A step that is averaged over batches is always spent, and too short to answer a long normal step.
            safe = saturated or not (search.is_poor or (near and self._curvature.is_averaged))
            self.extra *= _RISE if search.is_spent and safe else _CREEP

    def _is_past_corner(self, c_norm: float) -> bool:
        search = self._search
        y_norm, loss, looser = self.corner or (math.inf, math.inf, math.inf)
        if search.y_norm < y_norm or _RISE * search.loss < loss:
            self.corner = search.y_norm, search.loss, c_norm
            return False
        return search.y_norm > _SOARED * y_norm and search.loss >= loss and c_norm < looser
