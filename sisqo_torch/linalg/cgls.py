"""Conjugate gradients on the normal equations of a least-squares problem, without squaring its condition number."""

import math
from typing import Literal

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Checks, Operator, Solution, Status, total_of_both
from sisqo_torch.ranks import ALONE, Ranks


def cgls(
    apply: Operator,
    local_transpose: Operator,
    rhs: Tensor,
    *,
    tolerance: float,
    measure: Literal["residual", "gradient"],
    checks: Checks,
    damping: float = 0.0,
    ranks: Ranks = ALONE,
) -> tuple[Tensor, Solution]:
    """Minimize ‖b − Ãx̃‖ for Ã = [A, √μ I] from zero. The first iterate is the Cauchy point; each next is better.

    Stops when the residual r, or the gradient Ãᵀr, has shrunk by `tolerance`. Returns the x of x̃ = (x, ·), and a
    solution that holds the w with x̃ = Ãᵀw. The rows may be sharded over `ranks`.
    """

    def descent(residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return Aᵀr, ‖r‖² and ‖Ãᵀr‖²."""
        gradient, square = total_of_both(ranks, local_transpose(residual), torch.dot(residual, residual))
        return gradient, square, torch.dot(gradient, gradient).add_(square, alpha=damping)

    residual, w, row_direction = rhs.clone(), torch.zeros_like(rhs), rhs.clone()
    direction, first_square, energy = descent(residual)
    x, first_energy, tiny = torch.zeros_like(direction), energy, torch.finfo(rhs.dtype).tiny
    for iteration in range(1, checks.last + 1):
        image = apply(direction).add_(row_direction, alpha=damping)
        length = energy / ranks.total(torch.dot(image, image)).clamp_min_(tiny)
        x.addcmul_(direction, length)
        w.addcmul_(row_direction, length)
        residual.addcmul_(image, length, value=-1)
        following = descent(residual) if measure == "gradient" else None
        if checks.are_due(iteration):
            if following is None:
                now, first, slope = ranks.read([torch.dot(residual, residual)], [first_square, energy])
            else:
                now, first, slope = ranks.read(maxima=[following[2], first_energy, energy])
            if not math.isfinite(now + slope):
                return x, Solution(w, residual, iteration, Status.NOT_FINITE)
            if now <= tolerance**2 * first:
                return x, Solution(w, residual, iteration, Status.CONVERGED)
            if slope == 0:
                return x, Solution(w, residual, iteration, Status.BREAKDOWN)
            if iteration == checks.last:
                break
        previous = energy.clamp_min(tiny)
        gradient, _, energy = following or descent(residual)
        carried = energy / previous
        direction = gradient.addcmul_(direction, carried)
        torch.addcmul(residual, row_direction, carried, out=row_direction)
    return x, Solution(w, residual, checks.last, Status.ITERATION_LIMIT)
