"""The system (10) with u eliminated, for H = I/t: (JJᵀ + μI)δ = −J̃b̃, and then ũ = −t(b̃ + J̃ᵀδ).

The first block of (10) holds exactly, so ρ = 0, and MINRES needs half the iterations. Hṽ lies in the range of J̃ᵀ
and would only shift δ. Leaving it out makes y + δ the least-squares multipliers, which (27) allows, and which
stay bounded as the learning rate goes to zero.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.ranks import largest
from sisqo_torch.step.normal import Normal
from sisqo_torch.step.subproblem import GramSystem, Subproblem
from sisqo_torch.step.termination import Measures


class ReducedSystem(GramSystem):
    def __init__(self, problem: Subproblem, normal: Normal) -> None:
        super().__init__(problem)
        self._problem, self._normal = problem, normal
        b, y = problem.b, problem.y
        self.rhs = problem.jacobian.apply(b).add_(y, alpha=problem.mu).neg_()
        self.preconditioner = problem.preconditioner()
        self._moved = normal.residual - problem.c  # J̃ṽ
        self._sums = [torch.dot(self.rhs, self.rhs), torch.dot(y, y), torch.dot(y, self._moved), torch.dot(y, normal.w)]
        self._maxima = [torch.dot(b, b), torch.dot(b, normal.v), largest(b)]

    def measure(self, delta: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Every quantity in the tests follows from inner products of vectors of length m."""
        normal = self._normal
        with_delta = [torch.dot(delta, z) for z in (residual, self.rhs, self._moved)]
        with_residual = [torch.dot(residual, z) for z in (residual, self._problem.y, normal.residual)]
        return [*with_delta, *with_residual, *self._sums], [largest(residual), *self._maxima]

    def interpret(self, values: list[float]) -> Measures:
        problem, normal, t, mu = self._problem, self._normal, self._problem.metric.t, self._problem.mu
        delta_res, delta_rhs, delta_Jv, res_res, res_y, res_normal, rhs_rhs, yy, y_Jv, yw = values[:10]
        residual_max, bb, bv, b_max = values[10:]
        projected = max(bb + mu * yy - delta_rhs - delta_res, 0.0)  # ‖b̃ + J̃ᵀδ‖²
        vv, bv = normal.length**2 + mu * normal.w_norm**2, bv + mu * yw
        return Measures(
            c_norm=problem.c_norm,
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
            kkt_norm=math.sqrt(projected + problem.c_norm**2),
            rounding=torch.finfo(self.rhs.dtype).eps * math.sqrt(rhs_rhs),
        )

    def unpack(self, delta: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Return u, δ, r, the extra variables' part of ũ, and Jᵀδ."""
        problem, t = self._problem, self._problem.metric.t
        pull = problem.transpose(delta)
        extra = (problem.y + delta).mul_(-t * math.sqrt(problem.mu))
        return (problem.b + pull).mul_(-t), delta, t * residual, extra, pull
