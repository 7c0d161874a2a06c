"""The direction of a subproblem in one call, for the parts that need more solves than the step's own two."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.options import Options
from sisqo_torch.qp.subproblem import ScaledSubproblem
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.tangential import tangential_step
from sisqo_torch.step.termination import Tests


class Whole(NamedTuple):
    d: Tensor
    y: Tensor  # the quadratic program's own multipliers, which count what the normal step costs
    iterations: int


def whole_solve(problem: ScaledSubproblem, options: Options) -> Whole:
    """`problem.data.c_norm` is not read."""
    data, solver, mu = problem
    if data.hessian.product is not None:
        posed = problem.aimed_at(data.c)
        normal = normal_step(posed, options)
        found = tangential_step(posed, normal, Tests(options.merit_parameter, 1.0, math.inf, options))
        return Whole(found.vectors.d, data.y + found.vectors.delta, normal.iterations + found.iterations)
    # For H = I/t it is one normal step from where the loss alone would lead.
    t = data.hessian.t
    free = data.b * -t
    c = data.jacobian.apply(free).add_(data.c).sub_(data.y, alpha=t * mu)
    if solver.factored:
        assert solver.inverse is not None
        w = solver.inverse(-c)
        return Whole(free.add_(data.transpose(w)), torch.add(data.y, w, alpha=-1 / t), 1)
    normal = normal_step(problem.aimed_at(c), options)
    return Whole(free.add_(normal.v), torch.add(data.y, normal.w, alpha=-1 / t), normal.iterations)
