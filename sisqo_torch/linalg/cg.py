"""Preconditioned conjugate gradients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Checks, Operator, Solution, Status, StoppingRule, System


class Iterate(NamedTuple):
    """`x` and `residual` are overwritten by the next one."""

    x: Tensor
    residual: Tensor
    smoothed: Tensor  # the preconditioned residual
    length: Tensor  # of the step along the last direction
    energy: Tensor  # the residual's squared norm in the preconditioner's metric
    first_energy: Tensor
    curvature: Tensor  # along that direction


def cg_iterates(system: System, rhs: Tensor, preconditioner: Operator | None) -> Iterator[Iterate]:
    """Yield the iterates for Ax = b from zero, for a positive semidefinite A. Nothing here reads the host.

    Once a direction has no curvature or the residual no energy, every later iterate is the same.
    """
    x, residual = torch.zeros_like(rhs), rhs.clone()
    direction = (residual if preconditioner is None else preconditioner(residual)).clone()
    energy = first_energy = system.dot(residual, direction)
    while True:
        product, curvature = system.apply(direction)
        goes_on = curvature.minimum(energy) > 0
        length = (energy / curvature).where(goes_on, 0.0)
        x.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        smoothed = residual if preconditioner is None else preconditioner(residual)
        previous, energy = energy, system.dot(residual, smoothed)
        yield Iterate(x, residual, smoothed, length, energy, first_energy, curvature)
        direction = torch.addcmul(smoothed, direction, energy / previous).where(goes_on, direction)


def cg(
    system: System, rhs: Tensor, stop: StoppingRule, *, checks: Checks, preconditioner: Operator | None = None
) -> Solution:
    """Solve Ax = b from zero, for a positive semidefinite A. The host is read once per check."""
    eps, iterates = torch.finfo(rhs.dtype).eps, cg_iterates(system, rhs, preconditioner)
    for iteration, (x, residual, _, _, energy, first_energy, curvature) in enumerate(iterates, 1):
        if not checks.are_due(iteration):
            continue
        sums, maxima = stop.measure(x, residual)
        *values, bend, now, first = system.ranks.read(sums, [*maxima, curvature, energy, first_energy])
        finite, status = math.isfinite(sum(values) + bend + now), None
        if finite and stop.accepts(values):
            status = Status.CONVERGED
        elif -math.inf < now < -eps * abs(first) or (first == 0 and not system.is_negligible(rhs)):
            status = Status.INDEFINITE_PRECONDITIONER
        elif not finite:
            status = Status.NOT_FINITE
        elif now <= eps**2 * first:
            status = Status.EXHAUSTED
        elif bend <= 0:
            status = Status.BREAKDOWN
        if status is not None or iteration == checks.last:
            break
    return Solution(x, residual, iteration, status or Status.ITERATION_LIMIT)
