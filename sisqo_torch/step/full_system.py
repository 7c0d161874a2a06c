"""The saddle-point system (10) as the paper states it, for any H."""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator, System
from sisqo_torch.ranks import largest
from sisqo_torch.step.normal import Normal
from sisqo_torch.step.subproblem import Subproblem
from sisqo_torch.step.termination import Measures


class FullSystem(System):
    """Vectors are (u, the extra variables if damped, δ). H gets `shift` times the identity added."""

    def __init__(self, problem: Subproblem, normal: Normal, shift: float) -> None:
        self.ranks = problem.ranks
        self._problem, self._normal, self._shift = problem, normal, shift
        self._root = math.sqrt(problem.mu)
        self._multiple = 1 / problem.metric.t if problem.metric.hessian is None else None  # H, if it is a scalar
        self._n = len(problem.b)
        self._primal = self._n + (len(problem.c) if problem.mu else 0)
        # Every rank holds u, so only the first one counts it in sums over shards.
        self._own = self._n if problem.ranks.sharded and problem.ranks.rank else 0

        v, self._b = self._extend(normal.v, normal.w), self._extend(problem.b, problem.y)
        self._Hv = self._hessian(v)
        self.rhs = torch.cat([-(self._b + self._Hv), torch.zeros_like(problem.c)])
        dot = self.local_dot
        gv = dot(self._b, v) - torch.dot(problem.y, normal.residual - problem.c)
        self._constants = [dot(v, v), dot(v, self._Hv), gv, dot(self.rhs, self.rhs)]
        self._rhs_max = largest(self.rhs)
        self.preconditioner = self._block_preconditioner()

    def local_dot(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a[self._own :], b[self._own :]) if self._own else torch.dot(a, b)

    def _extend(self, head: Tensor, rows: Tensor) -> Tensor:
        """Return J̃ᵀrows from its first part, Jᵀrows."""
        return torch.cat([head, self._root * rows]) if self._root else head

    def _hessian(self, primal: Tensor) -> Tensor:
        metric, u = self._problem.metric, primal[: self._n]
        product = metric.curvature(u)
        product = torch.add(product, u, alpha=self._shift) if self._shift else product
        return torch.cat([product, primal[self._n :] / metric.t]) if self._root else product

    def apply(self, z: Tensor) -> tuple[Tensor, Tensor]:
        problem, n, primal = self._problem, self._n, self._primal
        u, extra, delta = z[:n], z[n:primal], z[primal:]
        product = torch.empty_like(z)
        if self._multiple is None:
            torch.add(problem.transpose(delta), problem.metric.curvature(u), out=product[:n]).add_(u, alpha=self._shift)
        else:
            torch.add(problem.transpose(delta), u, alpha=self._multiple, out=product[:n])
        product[primal:] = problem.jacobian.apply(u)
        if self._root:
            torch.add(extra / problem.metric.t, delta, alpha=self._root, out=product[n:primal])
            product[primal:].add_(extra, alpha=self._root)
        return product, self.dot(z, product)

    def _block_preconditioner(self) -> Operator | None:
        gram_inverse, metric = self._problem.preconditioner(), self._problem.metric
        if gram_inverse is None:
            return None
        upper = torch.full_like(self._b, metric.t)
        if metric.weights is not None:
            upper[: self._n] *= metric.weights
        primal = self._primal  # closing over self would keep the step's graph alive in a reference cycle
        return lambda z: torch.cat([upper * z[:primal], gram_inverse(z[primal:]) / metric.t])

    def measure(self, z: Tensor, residual: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """MINRES's residual is −(ρ, r), and r = Ju, so no Jacobian product is needed here."""
        dot, u = self.local_dot, z[: self._primal]
        minus_rho, minus_r = residual[: self._primal], residual[self._primal :]
        uu = dot(u, u)
        if self._multiple is None:
            Hu = self._hessian(u)
            uHu, dual = dot(u, Hu), minus_rho + Hu
        else:
            uHu, dual = uu * self._multiple, torch.add(minus_rho, u, alpha=self._multiple)
        dual += self._Hv  # −(g + Jᵀ(y + δ))
        linearized = self._normal.residual - minus_r
        primal_sums = [uu, uHu, dot(u, self._Hv), dot(u, self._b), dot(minus_rho, minus_rho)]
        row_sums = [torch.dot(self._problem.y, minus_r), torch.dot(minus_r, minus_r), torch.dot(linearized, linearized)]
        return [*primal_sums, dot(dual, dual), *row_sums, *self._constants], [largest(residual), self._rhs_max]

    def interpret(self, values: list[float]) -> Measures:
        uu, uHu, vHu, bu, rho, dual, minus_yr, r, linear, vv, vHv, gv, rhs, residual_max, rhs_max = values
        c_norm = self._problem.c_norm
        return Measures(
            c_norm=c_norm,
            normal_norm=self._normal.residual_norm,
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
            kkt_norm=math.sqrt(dual + c_norm**2),
            rounding=torch.finfo(self.rhs.dtype).eps * math.sqrt(rhs),
        )

    def unpack(self, z: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, None]:
        """Return u, δ, r, the extra variables' part of ũ, and no Jᵀδ."""
        delta = z[self._primal :]
        extra = z[self._n : self._primal] if self._root else torch.zeros_like(delta)
        return z[: self._n], delta, -residual[self._primal :], extra, None
