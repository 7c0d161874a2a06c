"""Scales a linearization and a model of the loss into the subproblem of one step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.route import Held, Route
from sisqo_torch.jacobian.sampled_subproblem import SampledSubproblem
from sisqo_torch.jacobian.subproblem import ScaledSubproblem, Solver
from sisqo_torch.linalg.system import NotFinite, Operator, checked_product
from sisqo_torch.options import Options
from sisqo_torch.step.parts import Hessian, Quadratic

_CHECK_EVERY_ON_ACCELERATOR = 4  # each check waits for the device
_NORMAL_TOLERANCE = 0.1  # the paper's
_LARGE = 10.0  # a parameter's size


class Effort(NamedTuple):
    """What an optimizer spends on a damped solve, unless the options say."""

    max_iterations: int
    plain_tolerance: float = _NORMAL_TOLERANCE  # of a normal solve that has no preconditioner
    face_solves: tuple[int, int] = (
        200,
        20,
    )  # in the search for the active set: by direct solves, and by iterative ones


class Scaled(NamedTuple):
    """A step's vectors in the variables and rows of its solves, and the way back."""

    linearization: Linearization
    held: Held
    row_scale: Tensor | None
    left_alone: Tensor | None
    c: Tensor
    b: Tensor
    y: Tensor
    c_norm: float
    x_norm: float
    gradient_norm: float  # the larger of ‖g + Jᵀy‖ and ‖y‖
    noise: float  # the rounding in ‖c‖: its own, and that of x through rows of unit length
    iterations: float  # per step, lately
    force_drift: float | None  # the change in Jᵀy per step of J's age, over ‖g + Jᵀy‖, where that was measured

    @property
    def typical(self) -> float:
        """The ‖c‖ that it takes a change of typical size in each row's parameters to undo."""
        return self.x_norm * math.sqrt(self.linearization.working_count / len(self.linearization.x))

    @property
    def is_far(self) -> bool:
        return self.c_norm > 1e-2 * self.typical

    @property
    def is_violated(self) -> bool:
        """Beyond all doubt about rounding."""
        return self.c_norm > 100 * self.noise

    def to_step(self, d: Tensor, overwrite: bool = False) -> Tensor:
        x, box = self.linearization.x, self.linearization.flat.box
        step = self.held.variables.to_parameters(d, overwrite).to(x.dtype)
        return step if box is None else box.shortened(x, step)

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
    force: Tensor | None,
    left_alone: Tensor | None = None,
) -> Scaled:
    """`gradient` stands for g + Jᵀy, and `force` is the exact Jᵀy, if known. The step aims at c = `left_alone` or 0."""
    held = route.current(here, variables, rates)
    rows, c = route.row_scale, here.c
    if left_alone is not None:
        c = c - left_alone if here.limits is None else here.limits.outside(here.values - left_alone)
    c, scaled_y = (c, y) if rows is None else (c * rows, y / rows)
    c, scaled_y, b = (vector.to(held.dtype) for vector in (c, scaled_y, held.variables.from_gradient(gradient)))
    errors = []
    if held.age and force is not None:
        errors.append(held.jacobian.local_transpose(scaled_y).sub_(held.variables.from_gradient(force)))
    x = here.x_in_units
    squares = here.ranks.read([torch.dot(z, z) for z in (c, scaled_y)], [torch.dot(z, z) for z in (b, x, *errors)])
    c_norm, y_norm, b_norm, x_norm, *error = map(math.sqrt, squares)
    if not math.isfinite(c_norm + b_norm):
        raise NotFinite
    if here.row_count and x_norm > _LARGE * math.sqrt(len(x)):
        x_norm = min(x_norm, _size_in_rows(held, here, c))
    noise = here.eps * (x_norm * math.sqrt(here.working_count / len(here.x)) + 2 * c_norm)
    noise = max(noise, here.measured_noise)
    if held.age and route.is_stale(error[0] / (y_norm or math.inf) if error else None, c_norm, noise):
        route.age = None
        return scale(route, here, variables, rates, gradient, y, force, left_alone)
    norms = c_norm, x_norm, max(b_norm, y_norm)
    force_drift = error[0] / held.age / (b_norm or math.inf) if error else None
    return Scaled(here, held, rows, left_alone, c, b, scaled_y, *norms, noise, route.iterations, force_drift)


def _size_in_rows(held: Held, here: Linearization, c: Tensor) -> float:
    """‖x‖, with large parameters counted only as far as the rows depend on them."""
    x, generator = here.x_in_units, torch.Generator(c.device).manual_seed(here.seed)
    columns = here.ranks.total(held.jacobian.local_transpose(torch.empty_like(c).normal_(generator=generator)))
    (size,) = here.ranks.read(maxima=[(columns * x).norm() / columns.norm().clamp_min(here.eps)])
    return _LARGE * max(size, 1.0) * math.sqrt(len(x))


def subproblem(
    scaled: Scaled, hessian: Hessian, preconditioner: object, effort: Effort, options: Options
) -> ScaledSubproblem:
    here, held = scaled.linearization, scaled.held
    inverse = _in_scaled_rows(preconditioner, scaled, hessian) if callable(preconditioner) else held.inverse
    solver = Solver(
        options.max_krylov_iterations
        or (effort.max_iterations if options.damping else 100 * (len(here.x) + here.row_count)),  # the paper's limit
        options.check_every or check_every(here.x.device, scaled.iterations),
        options.normal_tolerance or (effort.plain_tolerance if inverse is None else _NORMAL_TOLERANCE),
        options.fast_solves,
        held.gram,
        inverse,
        held.gram is not None and inverse is held.inverse is not None,
        held.sample,
        options.kappa,
        here.flat.is_large and options.damping and held.gram is None and hessian.product is None,
    )
    data = Quadratic(held.jacobian, hessian, scaled.c, scaled.c_norm, scaled.b, scaled.y, here.ranks)
    return (SampledSubproblem if held.sample is not None else ScaledSubproblem)(data, solver)


def check_every(device: torch.device, iterations: float) -> int:
    """Putting a check off saves a wait only if the solves take that long. `iterations` is their recent sum."""
    return 1 if device.type == "cpu" else min(max(int(iterations / 4), 1), _CHECK_EVERY_ON_ACCELERATOR)


def _in_scaled_rows(user: Operator, scaled: Scaled, hessian: Hessian) -> Callable[[float], Operator]:
    here, rows, factor = scaled.linearization, scaled.row_scale, hessian.t if hessian.is_positive else 1.0
    product = here.ranks.guarded(lambda w: checked_product(user, w, "preconditioner"))

    def inverse(w: Tensor) -> Tensor:
        result = product((w if rows is None else w / rows).to(here.x.dtype)).to(w.dtype) * factor
        return result if rows is None else result.div_(rows)

    return lambda mu: inverse
