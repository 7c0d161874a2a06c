"""The system (10) of the damped problem, for any H.

The extra variables' part of ũ is −√μ z, for z = t(y + δ) + w. Eliminating it puts −tμI in the empty block.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator, Solution
from sisqo_torch.step.parts import Normal, Quadratic, Vectors
from sisqo_torch.step.saddle_point import SaddlePoint
from sisqo_torch.step.termination import Measures


class DampedSaddlePoint(SaddlePoint):
    def __init__(self, data: Quadratic, normal: Normal, shift: float, inverse: Operator | None, mu: float) -> None:
        self._mu, self._t = mu, data.hessian.t
        super().__init__(data, normal, shift, inverse)

    def _constraint_rhs(self) -> Tensor:
        return torch.add(self.normal.w, self.data.y, alpha=self._t).mul_(self._mu)

    def multiply(self, z: Tensor) -> Tensor:
        product = super().multiply(z)
        product[self._n :].sub_(z[self._n :], alpha=self._t * self._mu)
        return product

    def measure(self, z: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        sums, maxima = super().measure(z, residual)
        y, w = self.data.y, self.normal.w
        updated = y + z[self._n :]
        extra = torch.add(w, updated, alpha=self._t)
        pairs = ((extra, extra), (w, extra), (y, extra), (w, w), (y, w), (updated, updated))
        return [*(torch.dot(*pair) for pair in pairs), *sums], maxima

    def interpret(self, values: list[float]) -> Measures:
        m, t = super().interpret(values[6:]), self._t
        zz, wz, yz, ww, yw, yy = (self._mu * value for value in values[:6])
        return m._replace(
            v_norm=math.sqrt(m.v_norm**2 + ww),
            uu=m.uu + zz,
            uHu=m.uHu + zz / t,
            vHu=m.vHu - wz / t,
            vHv=m.vHv + ww / t,
            gu=m.gu - yz,
            gv=m.gv + yw,
            kkt_norm=math.sqrt(m.kkt_norm**2 + yy),
        )

    def unpack(self, solution: Solution) -> Vectors:
        vectors = super().unpack(solution)
        updated = self.data.y + vectors.delta
        return vectors._replace(predicted=torch.add(vectors.linearized, updated, alpha=self._t * self._mu))
