"""The two solves of a step, in scaled variables and scaled rows.

Damping is the undamped method on an extended problem: J̃ = [J, √μ I], H̃ = diag(H, I/t), g̃ = (g, 0). J̃ has full
row rank whatever J is, so the paper's tests apply to it unchanged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.cg import cg
from sisqo_torch.linalg.cgls import cgls
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.system import Checks, Operator, ResidualBelow, Solution, Status, System, total_of_both
from sisqo_torch.qp.damped_system import DampedSaddlePoint
from sisqo_torch.qp.reduced_system import DirectSolves, ReducedSystem
from sisqo_torch.step.parts import Judge, Normal, Quadratic, Solved
from sisqo_torch.step.saddle_point import SaddlePoint


class Solver(NamedTuple):
    normal_checks: Checks
    tangential_checks: Checks
    normal_tolerance: float
    reduces: bool  # MINRES may work on the multipliers alone
    gram: Gram | None = None  # JJᵀ, if that has been formed
    inverse: Operator | None = None  # (JWJᵀ + μI)⁻¹, approximately; W is H⁻¹/t or I
    factored: bool = False  # `inverse` is exact
    direct: DirectSolves | None = None  # with it, for this very data
    sample: RowSample | None = None
    kappa: float = 0.1
    needs_multipliers: bool = False  # the normal solve's w must be as accurate as its v


class GramSystem(System):
    """JWJᵀ + μI, the matrix of both solves when they work on the rows alone."""

    def __init__(self, data: Quadratic, gram: Gram | None, mu: float) -> None:
        super().__init__(data.ranks)
        self._jacobian, self._weights, self._gram, self._mu = data.jacobian, data.hessian.weights, gram, mu

    def apply(self, w: Tensor) -> tuple[Tensor, Tensor]:
        if self._gram is not None:
            product = self._gram.apply(w).add_(w, alpha=self._mu)
            return product, torch.dot(w, product)
        image, square = total_of_both(self.ranks, self._jacobian.local_transpose(w), torch.dot(w, w))
        weighted = image if self._weights is None else image * self._weights
        product = self._jacobian.apply(weighted).add_(w, alpha=self._mu)
        return product, torch.dot(image, weighted).add_(square, alpha=self._mu)


class ScaledSubproblem(NamedTuple):
    data: Quadratic
    solver: Solver
    mu: float = 0.0

    def aimed_at(self, c: Tensor, c_norm: float | None = None) -> "ScaledSubproblem":
        """The same problem with another c, whose norm is read unless it is given."""
        c_norm = math.sqrt(self.data.ranks.read([torch.dot(c, c)])[0]) if c_norm is None else c_norm
        return self._replace(data=self.data._replace(c=c, c_norm=c_norm), solver=self.solver._replace(direct=None))

    def least_squares(self) -> Normal:
        data, solver, mu = self
        if solver.direct is not None:
            normal = solver.direct.normal()
            if normal.residual_norm <= solver.normal_tolerance * data.c_norm:
                return normal
        if solver.inverse is None:  # as in the paper's experiments
            v, solution = cgls(
                data.jacobian.apply,
                data.jacobian.local_transpose,
                -data.c,
                tolerance=solver.normal_tolerance,
                measure="residual" if mu else "gradient",  # damping makes the residual itself reach zero
                checks=solver.normal_checks,
                damping=mu,
                ranks=data.ranks,
            )
            return self.described(v, solution.checked())._replace(past_cauchy_point=True)
        system, stop = GramSystem(data, solver.gram, mu), ResidualBelow(solver.normal_tolerance * data.c_norm)
        solution = cg(system, -data.c, stop, checks=solver.normal_checks, preconditioner=solver.inverse).checked()
        v, weights = data.transpose(solution.x), data.hessian.weights
        return self.described(v if weights is None else v.mul_(weights), solution)

    def cauchy_point(self) -> Normal:
        data, c = self.data, self.data.c
        ascent = data.transpose(c)
        image = data.jacobian.apply(ascent).add_(c, alpha=self.mu)
        slope, square = data.ranks.read([torch.dot(c, image), torch.dot(image, image)])
        alpha = slope / square if square > 0 else 0.0
        return self.described(ascent.mul_(-alpha), Solution(-alpha * c, alpha * image - c, 0, Status.CONVERGED))

    def described(self, v: Tensor, solution: Solution) -> Normal:
        """Measure a normal step, given with its solution of (JJᵀ + μI)w = −c."""
        w, residual = solution.x, -solution.residual
        predicted = torch.add(residual, w, alpha=-self.mu)
        squares = self.data.ranks.read([torch.dot(z, z) for z in (w, residual, predicted)], [torch.dot(v, v)])
        w_norm, residual_norm, predicted_norm, length = map(math.sqrt, squares)
        return Normal(v, w, residual, length, w_norm, residual_norm, predicted_norm, *solution[2:])

    def system(self, normal: Normal, shift: float) -> ReducedSystem | SaddlePoint:
        data, solver, mu = self
        if solver.reduces and data.hessian.product is None:
            return ReducedSystem(data, normal, GramSystem(data, solver.gram, mu), solver.inverse, mu)
        blocks = None if solver.inverse is None else _block_diagonal(data, solver.inverse)
        return DampedSaddlePoint(data, normal, shift, blocks, mu) if mu else SaddlePoint(data, normal, shift, blocks)

    def tangential(self, normal: Normal, shift: float, judge: Judge) -> Solved:
        data, solver, _ = self
        if (direct := solver.direct) is not None and normal.w is direct.w:
            measures = direct.measures(data, normal)
            if math.isfinite(sum(measures)) and judge(measures):
                return Solved(direct.vectors(data, normal), 1, Status.CONVERGED)
        system = self.system(normal, shift)
        stop = _Judged(system.measure, lambda values: judge(system.interpret(values)))
        solution = minres(
            system, system.rhs, stop, checks=solver.tangential_checks, preconditioner=system.preconditioner
        ).checked()
        return Solved(system.unpack(solution), solution.iterations, solution.status)


class _Judged(NamedTuple):
    measure: Callable[[Tensor, Tensor], tuple[list[Tensor], list[Tensor]]]
    accepts: Callable[[list[float]], bool]


def _block_diagonal(data: Quadratic, inverse: Operator) -> Operator:
    """Precondition (10) with H⁻¹ and the inverse of its Schur complement."""
    n, t, weights = len(data.b), data.hessian.t, data.hessian.weights
    upper = t if weights is None else t * weights
    return lambda z: torch.cat([upper * z[:n], inverse(z[n:]) / t])
