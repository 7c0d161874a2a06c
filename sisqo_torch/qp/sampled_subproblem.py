"""The damped subproblem for H = I/t with the extra variables eliminated: both solves are with JᵀJ + μI.

The relaxed constraints then hold exactly at every iterate, so r = 0, and a solve that is cut short still gives a
step that lowers its model. In the space of the rows, a short solve can be far worse than none.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sisqo_torch.linalg.ridge import Iterate, RowSample, ridge_iterates
from sisqo_torch.linalg.system import Checks, NotFinite, Status
from sisqo_torch.qp.subproblem import ScaledSubproblem
from sisqo_torch.ranks import as_rows
from sisqo_torch.step.parts import Judge, Normal, Solved, Vectors
from sisqo_torch.step.termination import Measures

Measure = Callable[[Iterate], tuple[Sequence[Tensor], Sequence[Tensor]]]


class SampledSubproblem(ScaledSubproblem):
    @property
    def _sample(self) -> RowSample:
        assert self.solver.sample is not None
        return self.solver.sample

    def _solve(
        self, rhs: Tensor, checks: Checks, measure: Measure, accepts: Callable[[list[float]], bool]
    ) -> tuple[Iterate, list[float], int, Status]:
        """Return the last iterate, its measures, the count of iterations and the status."""
        jacobian, *_, ranks = self.data
        iterates = ridge_iterates(jacobian.apply, jacobian.local_transpose, rhs, self.mu, self._sample, ranks)
        for count, iterate in enumerate(iterates, 1):
            if checks.are_due(count):
                values = ranks.read(*measure(iterate))
                if not math.isfinite(sum(values)):
                    raise NotFinite
                if (accepted := accepts(values)) or count == checks.last:
                    break
        return iterate, values, count, Status.CONVERGED if accepted else Status.ITERATION_LIMIT

    def least_squares(self) -> Normal:
        """w = −(c + Jv)/μ magnifies the solve's error. With the coefficients, Jᵀw is off by the filtered residual/μ."""
        c, mu, solver = self.data.c, self.mu, self.solver

        def left(iterate: Iterate) -> Tensor:
            rows = c + iterate.image
            return rows.sub_(self._sample.spread(iterate.coefficients, c)) if solver.needs_multipliers else rows

        def measure(iterate: Iterate) -> tuple[list[Tensor], list[Tensor]]:
            rows, square = left(iterate), torch.dot(iterate.x, iterate.x)
            if solver.needs_multipliers:
                return [rows @ rows], [square, (iterate.filtered / mu).square_().sum(), square]
            return [rows @ rows], [square, iterate.energy, iterate.first_energy]

        rhs, bound = self.data.transpose(c).neg_(), solver.normal_tolerance**2
        found, values, count, status = self._solve(rhs, solver.normal_checks, measure, lambda v: v[2] <= bound * v[3])
        predicted, length = map(math.sqrt, values[:2])
        w, residual = left(found).div_(-mu), torch.zeros_like(c)
        return Normal(found.x, w, residual, length, predicted / mu, 0.0, predicted, count, status)

    def tangential(self, normal: Normal, shift: float, judge: Judge) -> Solved:
        """Solve (JᵀJ + μI)x = −g. Then u = tμx and y + δ = Jx.

        Those multipliers would magnify the solve's error by 1/μ. The preconditioner's coefficients, added on the
        sampled rows, take that out again, and leave its filtered residual as ρ.
        """
        data, mu, t = self.data, self.mu, self.data.hessian.t
        minus_g, v, w = data.transpose(data.y).sub_(data.b), normal.v, normal.w

        def measure(iterate: Iterate) -> tuple[list[Tensor], list[Tensor]]:
            x, image, rho = iterate[:3]
            excess = self._sample.spread(iterate.coefficients, w)
            rows = torch.stack([image, w, excess, image - excess])
            columns = torch.stack([x, v, minus_g, rho, torch.add(rho, x, alpha=mu), data.b])
            return [rows @ rows.T], [columns @ columns.T, columns.abs_().amax(1)]

        def accepts(values: list[float]) -> bool:
            rows, columns = as_rows(values[:16], 4), as_rows(values[16:], 6)
            (JxJx, Jxw, *_), excess, yy = rows[0], rows[2][2], rows[3][3]
            (xx, xv, minus_gx, *_), minus_gv = columns[0], columns[1][2]
            (rho, dual, bb), (rho_max, _, b_max) = (columns[index][index] for index in (3, 4, 5)), columns[6][3:]
            uu, vv = t * t * mu * (mu * xx + JxJx), normal.length**2 + mu * normal.w_norm**2
            measures = Measures(
                c_norm=data.c_norm,
                normal_norm=normal.residual_norm,
                linear_norm=normal.residual_norm,
                v_norm=math.sqrt(vv),
                uu=uu,
                uHu=uu / t,
                vHu=mu * (xv - Jxw),
                vHv=vv / t,
                gu=-t * mu * minus_gx,
                gv=-minus_gv,
                rho_norm=math.sqrt(rho + mu * excess),
                r_norm=0.0,
                residual_max=max(rho_max, math.sqrt(mu * excess)),
                rhs_max=b_max,
                kkt_norm=math.sqrt(dual + mu * yy + data.c_norm**2),
                # Where the constraints cancel nearly all of b, the rest is not worth resolving to a share of itself.
                floor=max(self.solver.kappa * math.sqrt(bb), 100 * torch.finfo(w.dtype).eps * math.sqrt(yy)),
            )
            return judge(measures)

        found, _, count, status = self._solve(minus_g, self.solver.tangential_checks, measure, accepts)
        delta = found.image - self._sample.spread(found.coefficients, w) - data.y
        Jt_delta = torch.add(found.filtered, found.x, alpha=mu).add_(data.b).neg_()
        predicted = torch.add(normal.residual, w - t * found.image, alpha=-mu)
        return Solved(
            Vectors(torch.add(v, found.x, alpha=t * mu), delta, normal.residual, predicted, Jt_delta), count, status
        )
