"""The damped subproblem for H = I/t with the extra variables eliminated: both solves are with JᵀJ + μI.

The relaxed constraints then hold exactly at every iterate, so r = 0, and a solve that is cut short still gives a
step that lowers its model. In the space of the rows, a short solve can be far worse than none.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.linalg.ridge import Iterate, RowSample, ridge_iterates
from sisqo_torch.linalg.system import NotFinite, Solution, Status
from sisqo_torch.ranks import largest
from sisqo_torch.step.parts import Judge, Normal, Solved, Vectors
from sisqo_torch.step.termination import Measures

Measure = Callable[[Iterate], tuple[Sequence[Tensor], Sequence[Tensor]]]


class SampledSubproblem(ScaledSubproblem):
    @property
    def _sample(self) -> RowSample:
        assert self.solver.sample is not None
        return self.solver.sample

    def _solve(
        self, rhs: Tensor, measure: Measure, accepts: Callable[[list[float]], bool]
    ) -> tuple[Iterate, int, Status]:
        (jacobian, *_, ranks), solver, count = self.data, self.solver, 0
        iterates = ridge_iterates(jacobian.apply, jacobian.local_transpose, rhs, self.mu, self._sample, ranks)
        while True:
            iterate, count = next(iterates), count + 1
            if count % solver.check_every == 0 or count == solver.max_iterations:
                values = ranks.read(*measure(iterate))
                if not math.isfinite(sum(values)):
                    raise NotFinite
                if (accepted := accepts(values)) or count == solver.max_iterations:
                    return iterate, count, Status.CONVERGED if accepted else Status.ITERATION_LIMIT

    def least_squares(self) -> Normal:
        """w = −(c + Jv)/μ magnifies the solve's error. With the coefficients, Jᵀw is off by the filtered residual/μ."""
        c, mu, solver = self.data.c, self.mu, self.solver

        def error_and_size(iterate: Iterate) -> tuple[list[Tensor], list[Tensor]]:
            if solver.needs_multipliers:
                return [], [torch.dot(z, z) for z in (iterate.filtered / mu, iterate.x)]
            return [], [iterate.energy, iterate.first_energy]

        bound = solver.normal_tolerance**2
        found, count, status = self._solve(
            self.data.transpose(c).neg_(), error_and_size, lambda squares: squares[0] <= bound * squares[1]
        )
        left = c + found.image
        if solver.needs_multipliers:
            left -= self._sample.spread(found.coefficients, c)
        return self.described(found.x, Solution(left.div_(-mu), torch.zeros_like(c), count, status))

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
            y, dual = image - excess, torch.add(rho, x, alpha=mu)
            in_rows = ((image, image), (image, w), (excess, excess), (y, y))
            in_parameters = ((x, x), (x, v), (x, minus_g), (v, minus_g), (rho, rho), (dual, dual), (data.b, data.b))
            maxima = [*(torch.dot(*pair) for pair in in_parameters), largest(rho), largest(data.b)]
            return [torch.dot(*pair) for pair in in_rows], maxima

        def accepts(values: list[float]) -> bool:
            JxJx, Jxw, excess, yy, xx, xv, minus_gx, minus_gv, rho, dual, bb, rho_max, b_max = values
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

        found, count, status = self._solve(minus_g, measure, accepts)
        delta = found.image - self._sample.spread(found.coefficients, w) - data.y
        force = torch.add(found.filtered, found.x, alpha=mu).add_(data.b).neg_()
        predicted = torch.add(normal.residual, w - t * found.image, alpha=-mu)
        return Solved(
            Vectors(torch.add(v, found.x, alpha=t * mu), delta, normal.residual, predicted, force), count, status
        )
