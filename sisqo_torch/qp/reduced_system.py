"""The system (10) with u eliminated, for H = I/t: (JJᵀ + μI)δ = −J̃b̃, and then ũ = −t(b̃ + J̃ᵀδ).

The first block of (10) holds exactly, so ρ = 0, and MINRES needs half the iterations. Hṽ lies in the range of J̃ᵀ
and would only shift δ. Leaving it out makes y + δ the least-squares multipliers, which (27) allows, and which
stay bounded as the learning rate goes to zero.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.system import Operator, Solution, Status, System
from sisqo_torch.ranks import Ranks, as_rows, largest
from sisqo_torch.step.parts import Normal, Products, Quadratic, Vectors
from sisqo_torch.step.termination import Measures

# Every quantity in the tests follows from the inner products of seven vectors of length m, which stand in this order.
# Each solve has its right-hand side, its solution and its residual. Those of the normal one are −c, w and −(c + J̃ṽ).
_MINUS_C, _RHS, _W, _DELTA, _MINUS_LEFT, _RESIDUAL, _Y = _VECTORS = range(7)


class ReducedSystem(System):
    def __init__(self, data: Quadratic, normal: Normal, gram: System, inverse: Operator | None, mu: float) -> None:
        super().__init__(data.ranks)
        self._data, self._normal, self._gram, self.preconditioner, self._mu = data, normal, gram, inverse, mu
        self.rhs = _right_hand_side(data.jacobian, data.b, data.y, mu)
        self._fixed, self._maxima = (-data.c, -normal.residual), _of_parameters(data.b, normal.v)

    def apply(self, delta: Tensor) -> tuple[Tensor, Tensor]:
        return self._gram.apply(delta)

    def measure(self, delta: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        minus_c, minus_left = self._fixed
        vectors = torch.stack([minus_c, self.rhs, self._normal.w, delta, minus_left, residual, self._data.y])
        return [vectors @ vectors.T], [largest(residual), *self._maxima]

    def interpret(self, values: list[float]) -> Measures:
        return _measures(values, self._data, self._normal, self._mu)

    def unpack(self, solution: Solution) -> Vectors:
        Jt_delta = self._data.transpose(solution.x)
        return _vectors(self._data, self._normal, self._mu, solution.x, solution.residual, Jt_delta)


class DirectSolves:
    """Both solves with a factor of JJᵀ + μI, which gives the first iterate of CG and of MINRES.

    Neither depends on t or on any other value on the host, so their measures can travel with the step's first read.
    """

    def __init__(
        self,
        jacobian: Products,
        gram: Gram,
        inverse: Operator,
        mu: float,
        c: Tensor,
        b: Tensor,
        y: Tensor,
        ranks: Ranks,
    ) -> None:
        sides = torch.stack([-c, _right_hand_side(jacobian, b, y, mu)])
        solutions = inverse(sides)
        residuals = (sides - gram.apply(solutions)).sub_(solutions, alpha=mu)
        vectors = torch.cat([sides, solutions, residuals, y[None]])
        (self.w, self._delta), (self._minus_left, self._residual), self._mu = solutions, residuals, mu
        self._v, self._Jt_delta = jacobian.local_transpose(solutions)
        maxima = [largest(self._residual), *_of_parameters(b, self._v), torch.dot(self._v, self._v)]
        self._reading = ranks.request([vectors @ vectors.T], maxima)

    def normal(self) -> Normal:
        dot, mu = as_rows(self._reading.values, len(_VECTORS)), self._mu
        ww, left = dot[_W][_W], dot[_MINUS_LEFT][_MINUS_LEFT]
        predicted = max(left + 2 * mu * dot[_MINUS_LEFT][_W] + mu**2 * ww, 0.0)
        norms = map(math.sqrt, (self._reading.values[-1], ww, left, predicted))
        return Normal._make([self._v, self.w, -self._minus_left, *norms, 1, Status.CONVERGED, False])

    def measures(self, data: Quadratic, normal: Normal) -> Measures:
        return _measures(self._reading.values[:-1], data, normal, self._mu)

    def vectors(self, data: Quadratic, normal: Normal) -> Vectors:
        return _vectors(data, normal, self._mu, self._delta, self._residual, self._Jt_delta)


def _right_hand_side(jacobian: Products, b: Tensor, y: Tensor, mu: float) -> Tensor:
    return jacobian.apply(b).add_(y, alpha=mu).neg_()


def _of_parameters(b: Tensor, v: Tensor) -> list[Tensor]:
    return [torch.dot(b, b), torch.dot(b, v), largest(b)]


def _measures(values: list[float], data: Quadratic, normal: Normal, mu: float) -> Measures:
    dot, (residual_max, bb, bv, b_max), t = as_rows(values, len(_VECTORS)), values[-4:], data.hessian.t
    delta, residual, y = dot[_DELTA], dot[_RESIDUAL], dot[_Y]
    projected = max(bb + mu * y[_Y] - delta[_RHS] - delta[_RESIDUAL], 0.0)  # ‖b̃ + J̃ᵀδ‖²
    vv, bv = normal.length**2 + mu * normal.w_norm**2, bv + mu * y[_W]
    linear = normal.residual_norm**2 - 2 * t * residual[_MINUS_LEFT] + t * t * residual[_RESIDUAL]
    return Measures(
        c_norm=data.c_norm,
        normal_norm=normal.residual_norm,
        linear_norm=math.sqrt(max(linear, 0.0)),
        v_norm=math.sqrt(vv),
        uu=t * t * projected,
        uHu=t * projected,
        vHu=-(bv + delta[_MINUS_C] - delta[_MINUS_LEFT]),
        vHv=vv / t,
        gu=-t * (projected + residual[_Y] + residual[_DELTA]),
        gv=bv - y[_MINUS_C] + y[_MINUS_LEFT],
        rho_norm=0.0,
        r_norm=t * math.sqrt(residual[_RESIDUAL]),
        residual_max=residual_max,
        rhs_max=max(b_max, math.sqrt(mu * y[_Y])),
        kkt_norm=math.sqrt(projected + data.c_norm**2),
        floor=torch.finfo(data.c.dtype).eps * math.sqrt(dot[_RHS][_RHS]),
    )


def _vectors(data: Quadratic, normal: Normal, mu: float, delta: Tensor, residual: Tensor, Jt_delta: Tensor) -> Vectors:
    t = data.hessian.t
    d = (data.b + Jt_delta).mul_(-t).add_(normal.v)
    linearized = torch.add(normal.residual, residual, alpha=t)
    predicted = torch.add(linearized, data.y + delta, alpha=t * mu).sub_(normal.w, alpha=mu)
    return Vectors(d, delta, linearized, predicted, Jt_delta)
