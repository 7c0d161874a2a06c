"""The system (10) with u eliminated, for H = I/t: (JJᵀ + μI)δ = −J̃b̃, and then ũ = −t(b̃ + J̃ᵀδ).

The first block of (10) holds exactly, so ρ = 0, and MINRES needs half the iterations. Hṽ lies in the range of J̃ᵀ
and would only shift δ. Leaving it out makes y + δ the least-squares multipliers, which (27) allows, and which
stay bounded as the learning rate goes to zero.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.flat import release
from sisqo_torch.linalg.system import Operator, Solution, System
from sisqo_torch.ranks import largest
from sisqo_torch.step.parts import Normal, Quadratic, Vectors
from sisqo_torch.step.termination import Measures


class ReducedSystem(System):
    def __init__(self, data: Quadratic, normal: Normal, gram: System, inverse: Operator | None, mu: float) -> None:
        super().__init__(data.ranks)
        self._data, self._normal, self._gram, self.preconditioner, self._mu = data, normal, gram, inverse, mu
        b, y = data.b, data.y
        self.rhs = data.jacobian.apply(b).add_(y, alpha=mu).neg_()
        self._moved = normal.residual - data.c  # J̃ṽ
        self._sums = [torch.dot(self.rhs, self.rhs), torch.dot(y, y), torch.dot(y, self._moved), torch.dot(y, normal.w)]
        self._maxima = [torch.dot(b, b), torch.dot(b, normal.v), largest(b)]

    def apply(self, delta: Tensor) -> tuple[Tensor, Tensor]:
        return self._gram.apply(delta)

    def measure(self, delta: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Every quantity in the tests follows from inner products of vectors of length m."""
        with_delta = [torch.dot(delta, z) for z in (residual, self.rhs, self._moved)]
        with_residual = [torch.dot(residual, z) for z in (residual, self._data.y, self._normal.residual)]
        return [*with_delta, *with_residual, *self._sums], [largest(residual), *self._maxima]

    def interpret(self, values: list[float]) -> Measures:
        c_norm, normal, t, mu = self._data.c_norm, self._normal, self._data.hessian.t, self._mu
        delta_res, delta_rhs, delta_Jv, res_res, res_y, res_normal, rhs_rhs, yy, y_Jv, yw = values[:10]
        residual_max, bb, bv, b_max = values[10:]
        projected = max(bb + mu * yy - delta_rhs - delta_res, 0.0)  # ‖b̃ + J̃ᵀδ‖²
        vv, bv = normal.length**2 + mu * normal.w_norm**2, bv + mu * yw
        return Measures(
            c_norm=c_norm,
            normal_norm=normal.residual_norm,
            linear_norm=math.sqrt(max(normal.residual_norm**2 + 2 * t * res_normal + t * t * res_res, 0.0)),
            v_norm=math.sqrt(vv),
            uu=t * t * projected,
            uHu=t * projected,
            vHu=-(bv + delta_Jv),
            vHv=vv / t,
            gu=-t * (projected + res_y + delta_res),
            gv=bv - y_Jv,
            rho_norm=0.0,
            r_norm=t * math.sqrt(res_res),
            residual_max=residual_max,
            rhs_max=max(b_max, math.sqrt(mu * yy)),
            kkt_norm=math.sqrt(projected + c_norm**2),
            floor=torch.finfo(self.rhs.dtype).eps * math.sqrt(rhs_rhs),
        )

    def unpack(self, solution: Solution) -> Vectors:
        data, normal, delta, t = self._data, self._normal, solution.x, self._data.hessian.t
        d, force = self._direction(data.transpose(delta))
        linearized = torch.add(normal.residual, solution.residual, alpha=t)
        extra = (data.y + delta).mul_(t).sub_(normal.w)
        return Vectors(d, delta, linearized, torch.add(linearized, extra, alpha=self._mu), force)

    def _direction(self, force: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return d, and what is handed on of `force`, which is Jᵀδ."""
        return torch.add(self._normal.v, self._data.b + force, alpha=-self._data.hessian.t), force


class LeanReducedSystem(ReducedSystem):
    """Holds one vector of the parameters' size where there were v, b and Jᵀδ. It uses up the first two."""

    def __init__(self, data: Quadratic, normal: Normal, gram: System, inverse: Operator | None, mu: float) -> None:
        super().__init__(data, normal, gram, inverse, mu)
        normal.v.add_(data.b, alpha=-data.hessian.t)
        release(data.b)

    def _direction(self, force: Tensor) -> tuple[Tensor, None]:
        return self._normal.v.add_(force, alpha=-self._data.hessian.t), None
