"""The normal step v, which reduces ‖c + Jv‖ from within the range of Jᵀ: (5) to (7)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.cg import cg
from sisqo_torch.linalg.cgls import cgls
from sisqo_torch.linalg.system import ResidualBelow, Solution, Status
from sisqo_torch.options import Options
from sisqo_torch.step.subproblem import GramSystem, Subproblem


class Normal(NamedTuple):
    v: Tensor
    w: Tensor  # v = Jᵀw, or WJᵀw if preconditioned; the extra variables are √μ w
    residual: Tensor  # c + J̃ṽ
    length: float  # ‖v‖
    w_norm: float
    residual_norm: float
    undamped_norm: float  # ‖c + Jv‖
    iterations: int
    status: Status


def normal_step(problem: Subproblem, options: Options) -> Normal:
    normal = _with_cauchy_decrease(problem, options)
    return _without_overshoot(problem, normal) if problem.mu and normal.undamped_norm > problem.c_norm else normal


def _with_cauchy_decrease(problem: Subproblem, options: Options) -> Normal:
    """Solve by CG to the tolerance of `options`, with at least the Cauchy decrease (6)."""
    if problem.c_norm == 0:
        zero = torch.zeros_like(problem.c)
        return Normal(torch.zeros_like(problem.b), zero, zero, 0.0, 0.0, 0.0, 0.0, 0, Status.CONVERGED)
    tolerance = options.normal_tolerance or problem.normal_tolerance
    if problem.gram_inverse is None:
        normal = _in_parameter_space(problem, tolerance)
        required = 0.0  # this CG starts at the Cauchy point and only improves on it
    else:
        normal = _in_row_space(problem, tolerance)
        required = options.cauchy_fraction * problem.c_norm  # no Cauchy point can gain more than ‖c‖
    decrease = problem.c_norm - normal.residual_norm
    if decrease > required or normal.status is Status.NOT_FINITE:
        return normal
    cauchy = _cauchy_point(problem)._replace(iterations=normal.iterations, status=normal.status)
    rounding = 10 * torch.finfo(problem.c.dtype).eps * problem.c_norm
    enough = decrease >= options.cauchy_fraction * (problem.c_norm - cauchy.residual_norm) - rounding
    return normal if enough else cauchy


def _in_parameter_space(problem: Subproblem, tolerance: float) -> Normal:
    """CG on JᵀJv = −Jᵀc, as in the paper's experiments. Damping makes the residual itself reach zero."""
    v, solution = cgls(
        problem.jacobian.apply,
        problem.jacobian.local_transpose,
        -problem.c,
        tolerance=tolerance,
        measure="residual" if problem.mu else "gradient",
        max_iterations=problem.max_iterations,
        damping=problem.mu,
        check_every=problem.check_every,
        ranks=problem.ranks,
    )
    return _described(problem, v, solution.x, -solution.residual, solution)


def _in_row_space(problem: Subproblem, tolerance: float) -> Normal:
    """CG on (JWJᵀ + μI)w = −c, which takes a preconditioner."""
    solution = cg(
        GramSystem(problem),
        -problem.c,
        ResidualBelow(tolerance * problem.c_norm),
        max_iterations=problem.max_iterations,
        preconditioner=problem.preconditioner(),
        check_every=problem.check_every,
    )
    v = problem.transpose(solution.x)
    v = v if problem.metric.weights is None else v * problem.metric.weights
    return _described(problem, v, solution.x, -solution.residual, solution)


def _without_overshoot(problem: Subproblem, normal: Normal) -> Normal:
    """Shorten v to where ‖c + Jv‖ is least.

    With contradictory rows the extra variables account for nearly all the gain, and an inexact v can do harm unseen.
    """
    moved = torch.add(normal.residual, normal.w, alpha=-problem.mu).sub_(problem.c)  # Jv
    slope, square = problem.ranks.read([-torch.dot(problem.c, moved), torch.dot(moved, moved)])
    share = min(max(slope / square, 0.0), 1.0) if square > 0 else 0.0
    solution = Solution(normal.w, normal.residual, normal.iterations, normal.status)
    return _described(problem, share * normal.v, normal.w, normal.residual - (1 - share) * moved, solution)


def _cauchy_point(problem: Subproblem) -> Normal:
    c = problem.c
    descent = -problem.transpose(c)
    image = problem.jacobian.apply(descent).sub_(c, alpha=problem.mu)
    slope, square = problem.ranks.read([-torch.dot(c, image), torch.dot(image, image)])
    alpha = slope / square if square > 0 else 0.0  # (7)
    return _described(problem, alpha * descent, -alpha * c, c + alpha * image, Solution(c, c, 0, Status.CONVERGED))


def _described(problem: Subproblem, v: Tensor, w: Tensor, residual: Tensor, solution: Solution) -> Normal:
    undamped = torch.add(residual, w, alpha=-problem.mu)
    squares = problem.ranks.read([torch.dot(z, z) for z in (w, residual, undamped)], [torch.dot(v, v)])
    w_norm, residual_norm, undamped_norm, length = map(math.sqrt, squares)
    return Normal(v, w, residual, length, w_norm, residual_norm, undamped_norm, solution.iterations, solution.status)
