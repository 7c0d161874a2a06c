"""The step size α: (21) and (24) to (26)."""

import math
from typing import NamedTuple

from sisqo_torch.options import Options

_GROWTH = 1.1


class StepSize(NamedTuple):
    alpha: float
    least: float  # α_min
    most: float  # α_max, capped at 1


class MeritModel(NamedTuple):
    """The merit function along d, up to its curvature K = τL + Γ."""

    tau: float
    xi: float
    beta: float
    reduction: float  # Δl
    dd: float
    c_norm: float
    linear_norm: float  # ‖c + Jd‖
    overlap: float  # cᵀ(c + Jd)
    tolerance: float  # on α_suff = 1, which often holds exactly in theory
    options: Options

    def phi(self, alpha: float, K: float) -> float:
        """(25), with c + αJd written as (1 − α)c + α(c + Jd) to avoid cancellation."""
        kept, moved = (1 - alpha) * self.c_norm, alpha * self.linear_norm
        norm = math.sqrt(max(kept**2 + 2 * alpha * (1 - alpha) * self.overlap + moved**2, 0.0))
        descent = (self.options.eta - 1) * alpha * self.beta * self.reduction
        return descent + (norm - kept - moved) + K * alpha**2 * self.dd / 2

    def step_size(self, K: float) -> StepSize:
        if K <= 0:
            return StepSize(1.0, 1.0, 1.0)
        factor = 2 * (1 - self.options.eta) * self.beta / K
        sufficient = min(factor * self.reduction / self.dd, 1.0)  # (21)
        least = min(factor * self.xi * self.tau, sufficient)  # (24); (23) may fail, so it is capped
        cap = min(least + self.options.theta * self.beta**2, 1.0)
        if sufficient >= 1 - self.tolerance:
            return StepSize(cap, least, cap)
        if least <= 0:
            return StepSize(0.0, 0.0, 0.0)
        most = self._largest_valid(min(sufficient, cap), cap, K)
        return StepSize(min(least * _GROWTH ** math.floor(math.log(most / least, _GROWTH)), most), least, most)

    def _largest_valid(self, valid: float, cap: float, K: float) -> float:
        """(26), by bisection: φ is convex, and by Lemma 4 not positive at `valid`."""
        if self.phi(cap, K) <= 0:
            return cap
        while cap > valid * (1 + 1e-6):
            middle = math.sqrt(valid) * math.sqrt(cap)
            valid, cap = (middle, cap) if self.phi(middle, K) <= 0 else (valid, middle)
        return valid
