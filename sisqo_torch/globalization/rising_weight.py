"""Penalty continuation for Gauss–Newton. Damping μ makes the constraints a penalty, whose weight is λ/μ.

A row of c first counts as much as a residual, since more would trap the network. The weight rises as λ falls, and
whenever the steps have little left to gain, until μ is lost in rounding.

For a network it stops at the corner of the L-curve (Hansen, 1992). Past it the multipliers soar, and the last digits of
nearly dependent rows are bought with the fit.
"""

import math
from dataclasses import dataclass

import torch

from sisqo_torch.curvature.gauss_newton import Shift
from sisqo_torch.curvature.units import in_layers
from sisqo_torch.globalization.levenberg import Verdict
from sisqo_torch.globalization.trust_region import rounding_damping
from sisqo_torch.qp.program import Solution
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.ranks import Reading
from sisqo_torch.state import Part, kept


@dataclass
class RisingWeight(Part):
    FITTED = 1e-3  # a λ that has fallen this far tells of a fit that has formed
    RISE, CREEP = 3.0, 1.01  # per step, with and without a reason
    SATURATED = 0.3  # once the normal step leaves less of c, a higher weight hardly raises the multipliers
    NEAR = 1e-3  # of a typical ‖c‖
    STRICT = 1e3  # a weight at which the start counts as over
    AT_ONCE = 1e8  # the first weight, with no gentle start
    MOST_WITH_LIMITS = 1e12  # past it, the rounding in dependent rows decides the signs of their multipliers
    SOARED = 10.0  # times the multipliers' norm at the corner

    least_shift: float = Shift.FIRST
    extra: float = 1.0
    corner: tuple[float, float, float] | None = kept(None, "rows")  # ‖y‖, ‖r‖² and ‖c‖
    mean_eigenvalue: float = kept(1.0, "rows")  # of the last JJᵀ, against which rounding is measured

    def weight(self, is_gentle: bool) -> float:
        return (1.0 if is_gentle else self.AT_ONCE) * self.extra * math.sqrt(max(self.FITTED / self.least_shift, 1.0))

    def least_damping(self, eps: float, dtype: torch.dtype) -> float:
        """`eps` is the rounding of c, and `dtype` that of the solves."""
        return max(rounding_damping(eps), 4 * torch.finfo(dtype).eps) * self.mean_eigenvalue

    @staticmethod
    def measure(scaled: Scaled) -> Reading:
        """Ask for the trace of JJᵀ, or for an estimate of it, and for the number of rows that it covers."""
        linearization, gram = scaled.linearization, scaled.jacobian.gram
        if gram is not None:
            return linearization.ranks.request(maxima=[gram.matrix.trace(), linearization.scalar(len(gram.matrix))])
        signs = torch.ones_like(scaled.c).bernoulli_(generator=torch.Generator(scaled.c.device)).mul_(2).sub_(1)
        image = linearization.ranks.total(scaled.jacobian.products.local_transpose(signs))
        return linearization.ranks.request(
            maxima=[torch.dot(image, image), linearization.scalar(linearization.row_count)]
        )

    def learn(
        self, solution: Solution, verdict: Verdict, measured: Reading, shift: Shift, asked: float, is_averaged: bool
    ) -> None:
        """`asked` is the μ that the weight called for."""
        scaled, c_norm, mu = solution.scaled, solution.problem.data.c_norm, solution.problem.mu
        trace, rows = measured.values
        self.mean_eigenvalue, self.least_shift = trace / rows or 1.0, min(self.least_shift, shift.relative)
        saturated = solution.normal.predicted_norm <= self.SATURATED * c_norm + scaled.noise
        near = c_norm < self.NEAR * scaled.typical
        if near and any(in_layers(scaled.linearization.flat)) and self._is_past_corner(verdict, c_norm):
            self.extra = max(self.extra * min(asked / mu, 1.0) / self.RISE, 1.0)
        elif mu <= asked:
            # A step that is averaged over batches is always spent, and too short to answer a long normal step.
            safe = saturated or not (verdict.is_poor or (near and is_averaged))
            self.extra *= self.RISE if verdict.is_spent and safe else self.CREEP

    def _is_past_corner(self, verdict: Verdict, c_norm: float) -> bool:
        y_norm, loss, looser = self.corner or (math.inf, math.inf, math.inf)
        if verdict.y_norm < y_norm or self.RISE * verdict.loss < loss:
            self.corner = verdict.y_norm, verdict.loss, c_norm
            return False
        return verdict.y_norm > self.SOARED * y_norm and verdict.loss >= loss and c_norm < looser
