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
        self._known = [self.rhs, y, normal.w, normal.residual, problem.c]
        self._maxima = [torch.dot(b, b), largest(b)]
        if not problem.mu and problem.gram_inverse is None:  # v came without its w
            self._maxima.append(torch.dot(b, normal.v))

    def measure(self, delta: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """Every quantity in the tests follows from inner products of vectors of length m."""
        vectors = torch.stack([delta, residual, *self._known])
        products = vectors[:4] @ vectors.T
        return list(products.flatten().unbind()), [largest(residual), *self._maxima]

    def interpret(self, values: list[float]) -> Measures:
        problem, normal, t = self._problem, self._normal, self._problem.metric.t
        (_, delta_res, delta_rhs, *_), (_, res_res, _, res_y, res_w, res_e, _) = values[:7], values[7:14]
        (_, _, rhs_rhs, _, rhs_w, _, _), (_, _, _, yy, _, y_e, y_c) = values[14:21], values[21:28]
        residual_max, bb, b_max, *direct_bv = values[28:]
        projected = max(bb + problem.mu * yy - delta_rhs - delta_res, 0.0)  # ‖b̃ + J̃ᵀδ‖²
        vv = normal.length**2 + problem.mu * normal.w_norm**2
        return Measures(
            c_norm=problem.c_norm,
            normal_norm=normal.residual_norm,
            linear_norm=math.sqrt(max(normal.residual_norm**2 + 2 * t * res_e + t * t * res_res, 0.0)),
            v_norm=math.sqrt(vv),
            uu=t * t * projected,
            uHu=t * projected,
            vHu=res_w,
            vHv=vv / t,
            gu=-t * (projected + res_y + delta_res),
            gv=(direct_bv[0] if direct_bv else -rhs_w) - y_e + y_c,
            rho_norm=0.0,
            r_norm=t * math.sqrt(res_res),
            residual_max=residual_max,
            rhs_max=max(b_max, math.sqrt(problem.mu * yy)),
            kkt_norm=math.sqrt(projected + problem.c_norm**2),
            rounding=torch.finfo(self.rhs.dtype).eps * math.sqrt(rhs_rhs),
        )

    def unpack(self, delta: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Return u, δ, r, the extra variables' part of ũ, and Jᵀδ."""
        problem, t = self._problem, self._problem.metric.t
        pull = problem.transpose(delta)
        extra = (problem.y + delta).mul_(-t * math.sqrt(problem.mu))
        return (problem.b + pull).mul_(-t), delta, t * residual, extra, pull
