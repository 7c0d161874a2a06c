"""Scales a linearization and a request into the subproblem of one step."""

import math
from typing import NamedTuple

import torch

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.system import Status
from sisqo_torch.step.jacobian_cache import JacobianCache, Strategy, refreshed
from sisqo_torch.step.operators import operators
from sisqo_torch.step.records import Memory, Request
from sisqo_torch.step.subproblem import DenseJacobian, Subproblem

_MOST_DRIFT = 0.3  # of a cached J from the exact one, along y
_MOST_GROWTH = 2.0  # of ‖c‖ over a step that used a cached J
_CHECK_EVERY_ON_ACCELERATOR = 4


class Assembly(NamedTuple):
    problem: Subproblem
    cache: JacobianCache
    x_norm: float
    gradient_norm: float  # the larger of ‖g + Jᵀy‖ and ‖y‖
    noise: float  # the rounding in ‖c‖: its own, and that of x through rows of unit length


def assemble(linearization: Linearization, request: Request, memory: Memory, strategy: Strategy, draw: int) -> Assembly:
    options, x, rows = strategy.options, linearization.x, linearization.row_count
    cache = refreshed(memory.cache, linearization, request.metric, strategy, draw)
    jacobian, metric, gram_inverse = operators(cache, linearization, request.metric, strategy)
    c, y, b = linearization.c, memory.y, metric.from_gradient(request.gradient)
    if cache.row_scale is not None:
        c, y = c * cache.row_scale, y / cache.row_scale
    drift = []
    if isinstance(jacobian, DenseJacobian):
        c, y, b = (vector.to(jacobian.matrix.dtype) for vector in (c, y, b))
        if cache.age:
            drift = [jacobian.local_transpose(y).sub_(metric.from_gradient(request.constraint_force))]
    squares = linearization.ranks.read([torch.dot(c, c), torch.dot(y, y)], [torch.dot(z, z) for z in (b, x, *drift)])
    c_norm, y_norm, b_norm, x_norm, *drifted = map(math.sqrt, squares)
    if not math.isfinite(c_norm + b_norm):
        raise linearization.not_finite_error()
    noise = linearization.eps * (x_norm * math.sqrt(rows / len(x)) + 2 * c_norm)
    if drifted and (drifted[0] > _MOST_DRIFT * y_norm or c_norm > _MOST_GROWTH * cache.c_norm + 10 * noise):
        return assemble(linearization, request, memory._replace(cache=cache.expired()), strategy, draw)

    # Below these the solves would amplify their own rounding, or long normal steps would chase the rounding in c.
    solvable = 1e-12 if c.dtype == torch.float64 else 1e-6
    meaningful = min(request.rounding_damping * linearization.eps**2, 1e-3)
    least = max(request.least_damping, solvable, meaningful) if options.damping else 0.0
    limit = request.max_iterations if options.damping else 100 * (len(x) + rows)
    reads_are_cheap = x.device.type == "cpu" or cache.gram is not None  # a Gram factor solves in one iteration
    problem = Subproblem(
        jacobian=jacobian,
        metric=metric,
        c=c,
        c_norm=c_norm,
        b=b,
        y=y,
        mu=max(memory.mu, least),
        gram_inverse=gram_inverse,
        ranks=linearization.ranks,
        max_iterations=options.max_krylov_iterations or limit,
        check_every=options.check_every or (1 if reads_are_cheap else _CHECK_EVERY_ON_ACCELERATOR),
        normal_tolerance=request.plain_tolerance if gram_inverse is None else 0.1,
    )
    return Assembly(problem, cache, x_norm, max(b_norm, y_norm), noise)


def refuse_bad_numbers(status: Status, linearization: Linearization) -> None:
    if status is Status.NOT_FINITE:
        raise linearization.not_finite_error()
    if status is Status.INDEFINITE_PRECONDITIONER:
        raise ValueError("The preconditioner is not positive definite. It must approximate (J H⁻¹ Jᵀ)⁻¹.")
