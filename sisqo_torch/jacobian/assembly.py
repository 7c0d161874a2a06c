"""Scales a linearization and a model of the loss into the subproblem of one step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.route import Held, Route
from sisqo_torch.jacobian.subproblem import ScaledSubproblem, Solver
from sisqo_torch.linalg.system import NotFinite, Operator, checked_product
from sisqo_torch.options import Options
from sisqo_torch.step.parts import Hessian, Quadratic

_CHECK_EVERY_ON_ACCELERATOR = 4  # each check waits for the device
_NORMAL_TOLERANCE = 0.1  # the paper's


class Effort(NamedTuple):
    """What an optimizer spends on a damped solve, unless the options say."""

    max_iterations: int
    plain_tolerance: float = _NORMAL_TOLERANCE  # of a normal solve that has no preconditioner


class Scaled(NamedTuple):
    """A step's vectors in the variables and rows of its solves, and the way back."""

    linearization: Linearization
    held: Held
    row_scale: Tensor | None
    c: Tensor
    b: Tensor
    y: Tensor
    c_norm: float
    x_norm: float
    gradient_norm: float  # the larger of ‖g + Jᵀy‖ and ‖y‖
    noise: float  # the rounding in ‖c‖: its own, and that of x through rows of unit length

    def to_step(self, d: Tensor) -> Tensor:
        return self.held.variables.to_parameters(d).to(self.linearization.x.dtype)

    def times_row_scale(self, rows: Tensor) -> Tensor:
        """Map values of c into the solves' scale, or multipliers out of it."""
        return rows if self.row_scale is None else rows * self.row_scale


def scale(
    route: Route,
    here: Linearization,
    variables: Variables,
    rates: tuple[float, ...],
    gradient: Tensor,
    y: Tensor,
    force: Tensor,
) -> Scaled:
    """`gradient` stands for g + Jᵀy, and `force` is the exact Jᵀy."""
    held = route.current(here, variables, rates)
    rows = route.row_scale
    c, scaled_y = (here.c, y) if rows is None else (here.c * rows, y / rows)
    c, scaled_y, b = (vector.to(held.dtype) for vector in (c, scaled_y, held.variables.from_gradient(gradient)))
    errors = [held.jacobian.local_transpose(scaled_y).sub_(held.variables.from_gradient(force))] if held.age else []
    squares = here.ranks.read([torch.dot(z, z) for z in (c, scaled_y)], [torch.dot(z, z) for z in (b, here.x, *errors)])
    c_norm, y_norm, b_norm, x_norm, *error = map(math.sqrt, squares)
    if not math.isfinite(c_norm + b_norm):
        raise NotFinite
    noise = here.eps * (x_norm * math.sqrt(here.row_count / len(here.x)) + 2 * c_norm)
    if error and route.is_stale(error[0] / y_norm if y_norm else 0.0, c_norm, noise):
        route.age = None
        return scale(route, here, variables, rates, gradient, y, force)
    return Scaled(here, held, rows, c, b, scaled_y, c_norm, x_norm, max(b_norm, y_norm), noise)


def subproblem(
    scaled: Scaled, hessian: Hessian, preconditioner: object, effort: Effort, options: Options
) -> ScaledSubproblem:
    here, held = scaled.linearization, scaled.held
    inverse = _in_scaled_rows(preconditioner, scaled, hessian) if callable(preconditioner) else held.inverse
    solver = Solver(
        options.max_krylov_iterations
        or (effort.max_iterations if options.damping else 100 * (len(here.x) + here.row_count)),  # the paper's limit
        options.check_every or check_every(here.x.device, factored=held.gram is not None),
        options.normal_tolerance or (effort.plain_tolerance if inverse is None else _NORMAL_TOLERANCE),
        options.fast_solves,
        held.gram,
        inverse,
    )
    data = Quadratic(held.jacobian, hessian, scaled.c, scaled.c_norm, scaled.b, scaled.y, here.ranks)
    return ScaledSubproblem(data, solver)


def check_every(device: torch.device, factored: bool) -> int:
    """A factorization solves in one iteration, so putting the check off would only add three."""
    return 1 if factored or device.type == "cpu" else _CHECK_EVERY_ON_ACCELERATOR


def _in_scaled_rows(user: Operator, scaled: Scaled, hessian: Hessian) -> Callable[[float], Operator]:
    here, rows, factor = scaled.linearization, scaled.row_scale, hessian.t if hessian.is_positive else 1.0
    product = here.ranks.guarded(lambda w: checked_product(user, w, "preconditioner"))

    def inverse(w: Tensor) -> Tensor:
        result = product((w if rows is None else w / rows).to(here.x.dtype)).to(w.dtype) * factor
        return result if rows is None else result.div_(rows)

    return lambda mu: inverse
