"""The two solves of a step, in scaled variables and scaled rows.

Damping is the undamped method on an extended problem: J̃ = [J, √μ I], H̃ = diag(H, I/t), g̃ = (g, 0). J̃ has full
row rank whatever J is, so the paper's tests apply to it unchanged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.damped_system import DampedSaddlePoint
from sisqo_torch.jacobian.face import AllRows
from sisqo_torch.jacobian.reduced_system import LeanReducedSystem, ReducedSystem
from sisqo_torch.linalg.cg import cg
from sisqo_torch.linalg.cgls import cgls
from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.system import Operator, ResidualBelow, Solution, Status, System, total_of_both
from sisqo_torch.step.parts import Judge, Normal, Quadratic, Solved
from sisqo_torch.step.saddle_point import SaddlePoint


class Solver(NamedTuple):
    max_iterations: int
    check_every: int
    normal_tolerance: float
    reduces: bool  # MINRES may work on the multipliers alone
    gram: Tensor | None = None  # JJᵀ, if that has been formed
    inverse: Callable[[float], Operator] | None = None  # μ ↦ (JWJᵀ + μI)⁻¹, approximately; W is H⁻¹/t or I
    factored: bool = False  # `inverse` is exact
    sample: RowSample | None = None
    kappa: float = 0.1
    saves_memory: bool = False  # the normal solve works on the rows alone, and the tangential one uses up v and b
    needs_multipliers: bool = False  # the normal solve's w must be as accurate as its v


class GramSystem(System):
    """JWJᵀ + μI, the matrix of both solves when they work on the rows alone."""

    def __init__(self, data: Quadratic, gram: Tensor | None, mu: float) -> None:
        super().__init__(data.ranks)
        self._jacobian, self._weights, self._gram, self._mu = data.jacobian, data.hessian.weights, gram, mu

    def apply(self, w: Tensor) -> tuple[Tensor, Tensor]:
        if self._gram is not None:
            product = torch.addmv(w, self._gram, w, beta=self._mu)
            return product, torch.dot(w, product)
        image, square = total_of_both(self.ranks, self._jacobian.local_transpose(w), torch.dot(w, w))
        weighted = image if self._weights is None else image * self._weights
        product = self._jacobian.apply(weighted).add_(w, alpha=self._mu)
        return product, torch.dot(image, weighted).add_(square, alpha=self._mu)


class ScaledSubproblem(NamedTuple):
    data: Quadratic
    solver: Solver
    mu: float = 0.0
    face: AllRows = AllRows()

    def least_squares(self) -> Normal:
        data, solver = self.data, self.solver
        if solver.inverse is None and not solver.saves_memory:  # as in the paper's experiments
            v, solution = cgls(
                data.jacobian.apply,
                data.jacobian.local_transpose,
                -data.c,
                tolerance=solver.normal_tolerance,
                measure="residual" if self.mu else "gradient",  # damping makes the residual itself reach zero
                max_iterations=solver.max_iterations,
                damping=self.mu,
                check_every=solver.check_every,
                ranks=data.ranks,
            )
            return self.described(v, solution.checked())._replace(past_cauchy_point=True)
        if solver.factored and data.hessian.weights is None:
            solution = self._first_iterate(-data.c)
            normal = self.described(data.transpose(solution.x), solution)
            if normal.residual_norm <= solver.normal_tolerance * data.c_norm:
                return normal
        solution = (minres if solver.inverse is None else cg)(  # MINRES has the iterates of `cgls`
            GramSystem(data, solver.gram, self.mu),
            -data.c,
            ResidualBelow(solver.normal_tolerance * data.c_norm),
            max_iterations=solver.max_iterations,
            preconditioner=None if solver.inverse is None else solver.inverse(self.mu),
            check_every=solver.check_every,
        ).checked()
        v, weights = data.transpose(solution.x), data.hessian.weights
        normal = self.described(v if weights is None else v.mul_(weights), solution)
        return normal._replace(past_cauchy_point=solver.inverse is None)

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
        data, solver, mu, _ = self
        inverse = None if solver.inverse is None else solver.inverse(mu)
        if solver.reduces and data.hessian.product is None:
            kind = LeanReducedSystem if solver.saves_memory else ReducedSystem
            return kind(data, normal, GramSystem(data, solver.gram, mu), inverse, mu)
        blocks = None if inverse is None else _block_diagonal(data, inverse)
        return DampedSaddlePoint(data, normal, shift, blocks, mu) if mu else SaddlePoint(data, normal, shift, blocks)

    def tangential(self, normal: Normal, shift: float, judge: Judge) -> Solved:
        system, solver = self.system(normal, shift), self.solver
        stop = _Judged(system.measure, lambda values: judge(system.interpret(values)))
        if solver.factored and isinstance(system, ReducedSystem):
            solution = self._first_iterate(system.rhs)
            values = self.data.ranks.read(*stop.measure(solution.x, solution.residual))
            if math.isfinite(sum(values)) and stop.accepts(values):
                return Solved(system.unpack(solution), 1, Status.CONVERGED)
        solution = minres(
            system,
            system.rhs,
            stop,
            max_iterations=solver.max_iterations,
            preconditioner=system.preconditioner,
            check_every=solver.check_every,
        ).checked()
        return Solved(system.unpack(solution), solution.iterations, solution.status)

    def _first_iterate(self, rhs: Tensor) -> Solution:
        """With an exact preconditioner, it is this for CG and MINRES alike, at a tenth of their operations."""
        assert self.solver.inverse is not None and self.solver.gram is not None
        x = self.solver.inverse(self.mu)(rhs)
        return Solution(x, torch.addmv(rhs, self.solver.gram, x, alpha=-1).sub_(x, alpha=self.mu), 1, Status.CONVERGED)


class _Judged(NamedTuple):
    measure: Callable[[Tensor, Tensor], tuple[list[Tensor], list[Tensor]]]
    accepts: Callable[[list[float]], bool]


def _block_diagonal(data: Quadratic, inverse: Operator) -> Operator:
    """Precondition (10) with H⁻¹ and the inverse of its Schur complement."""
    n, t, weights = len(data.b), data.hessian.t, data.hessian.weights
    upper = t if weights is None else t * weights
    return lambda z: torch.cat([upper * z[:n], inverse(z[n:]) / t])
