"""Where L and Γ come from: the user, H, a random nearby point, or measurement along the step."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Point
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.step_size import MeritModel

_POWER_ITERATIONS = 2  # the result is a rough estimate at any count, being from one direction


class Constants(NamedTuple):
    """L and Γ. `None` stands for the curvature that H states, and for a Γ that is to be measured."""

    lipschitz: float | Literal["estimate"] | None
    jacobian_lipschitz: float | None


class AlongStep:
    """Leaves what is unknown to the trial points. A global Γ would make α tiny."""

    def __init__(self, given: Constants, point: Point) -> None:
        self.given, self.point = given, point

    def constants(self, model: MeritModel, dHd: float) -> tuple[Constants, MeritModel]:
        if isinstance(self.given.lipschitz, int | float):
            return self.given, model
        # For this step, τ also yields to the loss's curvature along v. That keeps the normal step whole.
        model = model._replace(tau=merit_parameter(model.tau, model.measures, model.options, dHd))
        return self.given, model._replace(xi=min(model.xi, model.reduction / (model.tau * model.dd)))

    def measured(self, step: Tensor, straight: Tensor, square: float) -> float:
        """Return the L at which the quadratic bound meets the change in f, by the trapezoid rule.

        `straight` is αd, which `step` may have corrected, and `square` is its squared length.
        """
        g = self.point.gradient
        rise = torch.dot(self.point.gradient_after(step) - g, step) / 2 + torch.dot(g, step - straight)
        lipschitz = 2 * self.point.linearization.ranks.read(maxima=[rise])[0] / square
        return lipschitz if math.isfinite(lipschitz) else math.nan


class TowardsRandomPoint(AlongStep):
    """Takes finite differences of ∇f and J to a random nearby point, as the paper's experiments do."""

    def constants(self, model: MeritModel, dHd: float) -> tuple[Constants, MeritModel]:
        (lipschitz, jacobian_lipschitz), here = self.given, self.point.linearization
        if lipschitz != "estimate" and jacobian_lipschitz is not None:
            return self.given, model
        x, generator = here.x, torch.Generator(here.x.device).manual_seed(here.seed)
        offset = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        distance = here.eps**0.25 * max(1.0, here.ranks.read(maxima=[x.norm()])[0] / len(x) ** 0.5)
        offset *= distance / offset.norm()
        # The nearby point may lie outside the functions' domain; then the step falls back on H and on its own trials.
        if lipschitz == "estimate":
            change = self.point.gradient_after(offset) - self.point.gradient
            lipschitz = _if_finite(here.ranks.read(maxima=[change.norm() / distance])[0])
        if jacobian_lipschitz is None:
            jacobian_lipschitz = _if_finite(_jacobian_change(here, offset) / distance)
        return Constants(lipschitz, jacobian_lipschitz), model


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


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
