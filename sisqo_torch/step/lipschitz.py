"""Where L and Γ come from: the user, H, a random nearby point, or measurement along the step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization

_POWER_ITERATIONS = 2


class Lipschitz(NamedTuple):
    """What is known about L and Γ at the start of a step."""

    objective: float | None
    jacobian: float | None
    gradient: Tensor
    gradient_at: Callable[[Tensor], Tensor] | None  # on the same minibatch; set when L is to be estimated


class Curvature(NamedTuple):
    """L and Γ. Where a flag or function is set, the value is a first guess that trials replace."""

    lipschitz: float
    jacobian_lipschitz: float
    measure_constraints: bool = False
    measure_objective: Callable[[Tensor, float], float] | None = None  # (step, α) ↦ L


def curvature_along(
    known: Lipschitz, linearization: Linearization, full_step: Tensor, dd: float, dHd: float, row_bound: float
) -> Curvature:
    """Start from the curvature that H states and from linear constraints; trials measure whatever is unknown."""
    x, ranks, g = linearization.x, linearization.ranks, known.gradient
    gradient_at = known.gradient_at

    def measure_objective(step: Tensor, alpha: float) -> float:
        """The L at which the quadratic bound meets the change in f, by the trapezoid rule."""
        assert gradient_at is not None
        rise = torch.dot(gradient_at(x + step) - g, step) / 2 + torch.dot(g, step - alpha * full_step)
        lipschitz = 2 * ranks.read(maxima=[rise])[0] / (alpha**2 * dd)
        return lipschitz if math.isfinite(lipschitz) else math.nan

    return Curvature(
        dHd / dd if known.objective is None else known.objective,
        0.0 if known.jacobian is None else known.jacobian * row_bound,
        known.jacobian is None,
        None if gradient_at is None else measure_objective,
    )


def towards_random_point(known: Lipschitz, linearization: Linearization, draw: int) -> Lipschitz:
    """Fill in L and Γ by finite differences of ∇f and J to a random nearby point, as the paper's experiments do."""
    x, ranks = linearization.x, linearization.ranks
    if known.gradient_at is None and known.jacobian is not None:
        return known
    generator = torch.Generator(x.device).manual_seed(draw)
    offset = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
    distance = linearization.eps**0.25 * max(1.0, ranks.read(maxima=[x.norm()])[0] / len(x) ** 0.5)
    offset *= distance / offset.norm()
    objective, jacobian = known.objective, known.jacobian
    if known.gradient_at is not None:
        (objective,) = ranks.read(maxima=[(known.gradient_at(x + offset) - known.gradient).norm() / distance])
    if jacobian is None:
        jacobian = _jacobian_change(linearization, offset) / distance
    # The nearby point may lie outside the functions' domain; then the step falls back on H and on its own trials.
    return Lipschitz(_if_finite(objective), _if_finite(jacobian), known.gradient, None)


def _jacobian_change(here: Linearization, offset: Tensor) -> float:
    """Estimate ‖J(x + offset) − J(x)‖ by power iteration."""
    tiny, v = torch.finfo(offset.dtype).tiny, offset
    point = here.x + offset
    with here.flat.visiting(point, here.x):
        there = here.again()

    def change(product: Callable[[Linearization, Tensor], Tensor], vector: Tensor) -> Tensor:
        with here.flat.visiting(point, here.x):  # a graph reads the parameters as they are when it runs
            far = product(there, vector).clone()
        return far.sub_(product(here, vector))

    for _ in range(_POWER_ITERATIONS):
        w = change(Linearization.apply, v / v.norm().clamp_min(tiny))
        v = change(Linearization.transpose, w / here.ranks.total(torch.dot(w, w)).sqrt().clamp_min(tiny))
    here.products += there.products
    return here.ranks.read(maxima=[v.norm()])[0]


def _if_finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
