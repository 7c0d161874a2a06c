"""The system (10) as the paper states it, for any H."""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator, Solution, System
from sisqo_torch.ranks import largest
from sisqo_torch.step.parts import Normal, Quadratic, Vectors
from sisqo_torch.step.termination import Measures


class SaddlePoint(System):
    """Vectors are (u, δ). H gets `shift` times the identity added."""

    def __init__(self, data: Quadratic, normal: Normal, shift: float, preconditioner: Operator | None) -> None:
        super().__init__(data.ranks)
        self.data, self.normal, self._shift, self.preconditioner = data, normal, shift, preconditioner
        self._n = len(data.b)
        # Every rank holds u, so only the first one counts it in sums over shards.
        self._own = self._n if data.ranks.sharded and data.ranks.rank else 0
        v, dot = normal.v, self.local_dot
        self._Hv = self._hessian(v)
        self.rhs = torch.cat([-(data.b + self._Hv), self._constraint_rhs()])
        gv = dot(data.b, v) - torch.dot(data.y, normal.residual - data.c)
        self._constants = [dot(v, v), dot(v, self._Hv), gv, dot(self.rhs, self.rhs)]
        self._rhs_max = largest(self.rhs)

    def _constraint_rhs(self) -> Tensor:
        return torch.zeros_like(self.data.c)

    def local_dot(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a[self._own :], b[self._own :]) if self._own else torch.dot(a, b)

    def _hessian(self, u: Tensor) -> Tensor:
        product = self.data.hessian(u)
        return torch.add(product, u, alpha=self._shift) if self._shift else product

    def multiply(self, z: Tensor) -> Tensor:
        u, delta = z[: self._n], z[self._n :]
        product = torch.empty_like(z)
        torch.add(self.data.transpose(delta), self._hessian(u), out=product[: self._n])
        product[self._n :] = self.data.jacobian.apply(u)
        return product

    def apply(self, z: Tensor) -> tuple[Tensor, Tensor]:
        product = self.multiply(z)
        return product, self.dot(z, product)

    def measure(self, z: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """MINRES's residual is −(ρ, r), and r = Ju, so no Jacobian product is needed here."""
        dot, u, minus_rho, minus_r = self.local_dot, z[: self._n], residual[: self._n], residual[self._n :]
        Hu = self._hessian(u)
        dual = (minus_rho + Hu).add_(self._Hv)  # −(g + Jᵀ(y + δ))
        linearized = self.normal.residual - minus_r
        primal_sums = [dot(u, other) for other in (u, Hu, self._Hv, self.data.b)]
        primal_sums += [dot(minus_rho, minus_rho), dot(dual, dual)]
        row_sums = [torch.dot(self.data.y, minus_r), torch.dot(minus_r, minus_r), torch.dot(linearized, linearized)]
        return [*primal_sums, *row_sums, *self._constants], [largest(residual), self._rhs_max]

    def interpret(self, values: list[float]) -> Measures:
        uu, uHu, vHu, bu, rho, dual, minus_yr, r, linear, vv, vHv, gv, rhs, residual_max, rhs_max = values
        return Measures(
            c_norm=self.data.c_norm,
            normal_norm=self.normal.residual_norm,
            linear_norm=math.sqrt(linear),
            v_norm=math.sqrt(vv),
            uu=uu,
            uHu=uHu,
            vHu=vHu,
            vHv=vHv,
            gu=bu + minus_yr,
            gv=gv,
            rho_norm=math.sqrt(rho),
            r_norm=math.sqrt(r),
            residual_max=residual_max,
            rhs_max=rhs_max,
            kkt_norm=math.sqrt(dual + self.data.c_norm**2),
            floor=torch.finfo(self.rhs.dtype).eps * math.sqrt(rhs),
        )

    def unpack(self, solution: Solution) -> Vectors:
        linearized = self.normal.residual - solution.residual[self._n :]
        return Vectors(solution.x[: self._n] + self.normal.v, solution.x[self._n :], linearized, linearized)
