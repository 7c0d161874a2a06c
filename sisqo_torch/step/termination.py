"""The termination tests TT1 and TT2: (12) to (16), and (42)."""

import math
from typing import Literal, NamedTuple

from sisqo_torch.options import Options

Test = Literal["TT1", "TT2"]


class Measures(NamedTuple):
    """All that the tests, the merit parameter and the step size need to know about a direction d = v + u."""

    c_norm: float
    normal_norm: float  # ‖c + Jv‖
    linear_norm: float  # ‖c + Jd‖
    v_norm: float
    uu: float
    uHu: float
    vHu: float
    vHv: float
    gu: float
    gv: float
    rho_norm: float
    r_norm: float
    residual_max: float  # ‖(ρ, r)‖∞
    rhs_max: float  # ‖g + Hv + Jᵀy‖∞
    kkt_norm: float  # ‖(g + Jᵀ(y + δ), c)‖
    floor: float  # the least residual that can be resolved, or is worth resolving

    @property
    def gd(self) -> float:
        return self.gu + self.gv

    @property
    def dHd(self) -> float:
        return self.uHu + 2 * self.vHu + self.vHv

    def curvature(self, options: Options) -> float:
        """q = max(uᵀHu, ε_u‖u‖²)."""
        return max(self.uHu, options.epsilon_u * self.uu)

    def model_reduction(self, tau: float) -> float:
        """Δl, (4)."""
        return -tau * self.gd + self.c_norm - self.linear_norm


class Tests(NamedTuple):
    """The tests of one step."""

    tau: float
    beta: float
    previous_kkt_norm: float
    options: Options

    def residuals_are_small(self, m: Measures) -> bool:
        o = self.options
        return (
            m.residual_max <= max(o.kappa * m.rhs_max, m.floor)  # (42)
            and m.rho_norm <= max(o.kappa * min(m.kkt_norm, self.previous_kkt_norm), m.floor)  # (13)
            and m.rho_norm <= max(o.kappa_rho * self.beta, m.floor)  # (14)
            and m.r_norm <= max(o.kappa_r * self.beta, m.floor)
        )

    def lacks_curvature(self, m: Measures) -> bool:
        return m.uHu < self.options.epsilon_u * m.uu

    def passed(self, m: Measures) -> Test | None:
        o = self.options
        short = math.sqrt(m.uu) <= o.kappa_u * m.v_norm
        useful = not self.lacks_curvature(m) and m.gu + m.vHu + m.uHu / 2 <= o.kappa_v * m.v_norm
        if not (self.residuals_are_small(m) and (short or useful)):  # (15)
            return None
        normal_gain = m.c_norm - m.normal_norm
        if m.model_reduction(self.tau) >= o.sigma_u * self.tau * m.curvature(o) + o.sigma_c * normal_gain:  # (12)
            return "TT1"
        if m.c_norm - m.linear_norm >= o.epsilon_r * normal_gain > 0:  # (16)
            return "TT2"
        return None
