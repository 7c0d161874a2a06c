"""Preconditioned conjugate gradients."""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator, Solution, Status, StoppingRule, System


def cg(
    system: System,
    rhs: Tensor,
    stop: StoppingRule,
    *,
    max_iterations: int,
    preconditioner: Operator | None = None,
    check_every: int = 1,
) -> Solution:
    """Solve Ax = b from zero, for a positive semidefinite A. The host is read once per check."""
    limits = torch.finfo(rhs.dtype)
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction = residual.clone() if preconditioner is None else preconditioner(residual).clone()
    energy = first_energy = least_energy = least_curvature = system.dot(residual, direction)
    for iteration in range(1, max_iterations + 1):
        product, curvature = system.apply(direction)
        if (iteration - 1) % check_every == 0:
            least_curvature, least_energy = curvature, energy
        else:  # the next check must learn of a breakdown since the last one
            least_curvature, least_energy = least_curvature.minimum(curvature), least_energy.fmin(energy)
        length = torch.where(least_curvature > 0, energy / curvature, 0.0)  # without curvature, stay put
        x.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        if iteration % check_every == 0 or iteration == max_iterations:
            sums, maxima = stop.measure(x, residual)
            *values, bend, now, first = system.ranks.read(sums, [*maxima, least_curvature, least_energy, first_energy])
            finite = math.isfinite(sum(values) + bend + now)
            if finite and stop.accepts(values):
                return Solution(x, residual, iteration, Status.CONVERGED)
            if -math.inf < now < -limits.eps * abs(first) or (first == 0 and not system.is_negligible(rhs)):
                return Solution(x, residual, iteration, Status.INDEFINITE_PRECONDITIONER)
            if not finite:
                return Solution(x, residual, iteration, Status.NOT_FINITE)
            if now <= limits.eps**2 * first:
                return Solution(x, residual, iteration, Status.EXHAUSTED)
            if bend <= 0:
                return Solution(x, residual, iteration, Status.BREAKDOWN)
        smoothed = residual if preconditioner is None else preconditioner(residual)
        previous, energy = energy, system.dot(residual, smoothed)
        torch.addcmul(smoothed, direction, energy / previous.clamp_min(limits.tiny), out=direction)
    return Solution(x, residual, max_iterations, Status.ITERATION_LIMIT)
