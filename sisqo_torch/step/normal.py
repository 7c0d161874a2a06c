"""The normal step v, which reduces ‖c + Jv‖ from within the range of Jᵀ: (5) to (7)."""

import torch

from sisqo_torch.linalg.system import Status
from sisqo_torch.options import Options
from sisqo_torch.step.parts import Normal, Subproblem


def normal_step(problem: Subproblem, options: Options) -> Normal:
    """Return CG's solution of (5), or the Cauchy point if that solution misses (6)."""
    c, c_norm = problem.data.c, problem.data.c_norm
    if c_norm == 0:
        zero = torch.zeros_like(c)
        return Normal(torch.zeros_like(problem.data.b), zero, zero, 0.0, 0.0, 0.0, 0.0, 0, Status.CONVERGED)
    normal = problem.least_squares()
    decrease = c_norm - normal.residual_norm
    # No Cauchy point gains more than ‖c‖, so most steps pass without computing it.
    if decrease > (0.0 if normal.past_cauchy_point else options.cauchy_fraction * c_norm):
        return normal
    cauchy = problem.cauchy_point()._replace(iterations=normal.iterations, status=normal.status)
    rounding = 10 * torch.finfo(c.dtype).eps * c_norm
    return normal if decrease >= options.cauchy_fraction * (c_norm - cauchy.residual_norm) - rounding else cauchy
