"""The step size α: (21) and (24) to (26)."""

import math
from typing import NamedTuple

from sisqo_torch.options import Options
from sisqo_torch.step.termination import Measures

_GROWTH = 1.1  # the paper's experiments try α_min times its powers


class StepSize(NamedTuple):
    alpha: float
    least: float  # α_min
    most: float  # α_max, capped at 1


class MeritModel(NamedTuple):
    """The merit function along d, up to its curvature K = τL + Γ."""

    tau: float
    xi: float
    beta: float
    dd: float
    overlap: float  # cᵀ(c + Jd)
    measures: Measures
    options: Options

    @property
    def reduction(self) -> float:
        return self.measures.model_reduction(self.tau)

    def phi(self, alpha: float, K: float) -> float:
        """(25), with c + αJd written as (1 − α)c + α(c + Jd) to avoid cancellation."""
        kept, moved = (1 - alpha) * self.measures.c_norm, alpha * self.measures.linear_norm
        norm = math.sqrt(max(kept**2 + 2 * alpha * (1 - alpha) * self.overlap + moved**2, 0.0))
        descent = (self.options.eta - 1) * alpha * self.beta * self.reduction
        return descent + (norm - kept - moved) + K * alpha**2 * self.dd / 2

    def step_size(self, K: float, tolerance: float) -> StepSize:
        """`tolerance` is on α_suff = 1, which often holds exactly in theory."""
        if K <= 0:
            return StepSize(1.0, 1.0, 1.0)
        factor = 2 * (1 - self.options.eta) * self.beta / K
        sufficient = min(factor * self.reduction / self.dd, 1.0)  # (21)
        least = min(factor * self.xi * self.tau, sufficient)  # (24); (23) may fail, so it is capped
        cap = min(least + self.options.theta * self.beta**2, 1.0)
        if sufficient >= 1 - tolerance:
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
