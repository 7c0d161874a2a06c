"""Preconditioned MINRES (Paige and Saunders, 1975), with the residual vector kept by recurrence."""

import math

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Checks, Operator, Solution, Status, StoppingRule, System


def minres(
    system: System,
    rhs: Tensor,
    stop: StoppingRule,
    *,
    checks: Checks,
    preconditioner: Operator | None = None,
) -> Solution:
    """Solve Ax = b from zero, for a symmetric A. The host is read once per check.

    The preconditioner must be positive definite. `stop` sees the residual b − Ax itself, not a preconditioned one.
    """
    limits = torch.finfo(rhs.dtype)
    shortest = limits.tiny**0.5  # below this a length is unreliable, since its square underflows

    def precondition(vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        smoothed = vector if preconditioner is None else preconditioner(vector)
        energy = system.dot(vector, smoothed)
        return smoothed, energy, energy.abs().sqrt()

    x, residual, lanczos = torch.zeros_like(rhs), rhs.clone(), rhs
    smoothed, first_energy, beta = precondition(rhs)
    remaining = torch.threshold(beta, shortest, 0.0)  # the preconditioned norm of the residual
    previous = older = old = x  # placeholders until the first iteration ends
    cos = sin = above = far_above = scale = beta
    for iteration in range(1, checks.last + 1):
        divisor = beta.clamp_min(shortest)
        current = lanczos / divisor
        basis = current if preconditioner is None else smoothed / divisor
        lanczos, alpha = system.apply(basis)
        lanczos.addcmul_(current, alpha, value=-1)
        if iteration == 1:
            diagonal, direction, scale = alpha, basis.clone(), torch.zeros_like(alpha)
        else:
            lanczos.addcmul_(previous, beta, value=-1)
            diagonal = sin * above - cos * alpha
            direction = torch.addcmul(basis, old, cos * above + sin * alpha, value=-1)
            if iteration > 2:
                direction.addcmul_(older, far_above, value=-1)
        smoothed, energy, beta = precondition(lanczos)
        far_above, above = (beta, beta) if iteration == 1 else (sin * beta, -cos * beta)

        # An infinite pivot freezes x and the residual for good, so a breakdown between checks does no harm.
        pivot = torch.hypot(diagonal, beta)
        pivot = torch.where(pivot > 10 * limits.eps * scale, pivot, math.inf)
        scale = torch.maximum(scale, pivot)
        cos, sin = diagonal / pivot, beta / pivot
        length, remaining = cos * remaining, sin * remaining
        x.addcmul_(direction.div_(pivot), length)
        residual.addcmul_(residual, cos * cos, value=-1).addcmul_(lanczos, length / pivot, value=-1)
        previous, older, old = current, old, direction

        if checks.are_due(iteration):
            sums, maxima = stop.measure(x, residual)
            *values, norm, left, now, first = system.ranks.read(sums, [*maxima, scale, remaining, energy, first_energy])
            if not math.isfinite(sum(values) + now):
                return Solution(x, residual, iteration, Status.NOT_FINITE)
            if first < 0 or now < -limits.eps * norm**2 or (first == 0 and not system.is_negligible(rhs)):
                return Solution(x, residual, iteration, Status.INDEFINITE_PRECONDITIONER)
            if stop.accepts(values):
                return Solution(x, residual, iteration, Status.CONVERGED)
            if math.isinf(norm) and _unsolved(system, residual, rhs):
                return Solution(x, residual, iteration, Status.BREAKDOWN)
            if left <= limits.eps**1.5 * math.sqrt(first):
                return Solution(x, residual, iteration, Status.EXHAUSTED)
    return Solution(x, residual, checks.last, Status.ITERATION_LIMIT)


def _unsolved(system: System, residual: Tensor, rhs: Tensor) -> bool:
    """Tell a singular operator from a Krylov space that ran out because it holds the solution."""
    now, first = system.ranks.read([system.local_dot(residual, residual), system.local_dot(rhs, rhs)])
    return now > torch.finfo(rhs.dtype).eps * first
