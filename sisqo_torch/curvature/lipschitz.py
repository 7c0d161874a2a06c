"""Where L and Γ come from: the user, H, a random nearby point, or measurement along the step."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization

Constant = float | Literal["estimate"] | None

_POWER_ITERATIONS = 2  # the result is a rough estimate at any count, being from one direction


class Lipschitz(NamedTuple):
    """L and Γ as given. `None` stands for the curvature that H states, and for a Γ that is to be measured."""

    given_L: Constant
    given_Gamma: float | None
    linearization: Linearization
    gradient: Tensor
    gradient_after: Callable[[Tensor], Tensor]  # step ↦ g at its end, on the same minibatch

    def constants(self, along_step: bool) -> tuple[Constant, float | None]:
        """With `along_step`, leave what is unknown to the trial points, since a global Γ would make α tiny.

        Otherwise take finite differences of ∇f and J to a random nearby point, as the paper's experiments do.
        """
        L, Gamma, linearization, x = self.given_L, self.given_Gamma, self.linearization, self.linearization.x
        if along_step or (L != "estimate" and Gamma is not None):
            return L, Gamma
        generator = torch.Generator(x.device).manual_seed(linearization.seed)
        offset = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=x.device)
        distance = linearization.eps**0.25 * max(1.0, linearization.ranks.read(maxima=[x.norm()])[0] / len(x) ** 0.5)
        offset *= distance / offset.norm()
        # The nearby point may lie outside the functions' domain; then the step falls back on H and on its own trials.
        if L == "estimate":
            change = self.gradient_after(offset) - self.gradient
            L = _if_finite(linearization.ranks.read(maxima=[change.norm() / distance])[0])
        return L, _if_finite(_jacobian_change(linearization, offset) / distance) if Gamma is None else Gamma

    def along(self, step: Tensor, straight: Tensor, square: float) -> float:
        """Return the L at which the quadratic bound meets the change in f, by the trapezoid rule.

        `straight` is αd, which `step` may have corrected, and `square` is its squared length.
        """
        g = self.gradient
        rise = torch.dot(self.gradient_after(step) - g, step) / 2 + torch.dot(g, step - straight)
        lipschitz = 2 * self.linearization.ranks.read(maxima=[rise])[0] / square
        return lipschitz if math.isfinite(lipschitz) else math.nan


def _jacobian_change(linearization: Linearization, offset: Tensor) -> float:
    """Estimate ‖J(x + offset) − J(x)‖ by power iteration."""
    tiny, v = torch.finfo(offset.dtype).tiny, offset
    point = linearization.x + offset
    with linearization.flat.visiting(point, linearization.x):
        there = linearization.again()

    def change(product: Callable[[Linearization, Tensor], Tensor], vector: Tensor) -> Tensor:
        with linearization.flat.visiting(
            point, linearization.x
        ):  # a graph reads the parameters as they are when it runs
            far = product(there, vector).clone()
        return far.sub_(product(linearization, vector))

    for _ in range(_POWER_ITERATIONS):
        w = change(Linearization.apply, v / v.norm().clamp_min(tiny))
        v = change(Linearization.transpose, w / linearization.ranks.total(torch.dot(w, w)).sqrt().clamp_min(tiny))
    linearization.products += there.products
    return linearization.ranks.read(maxima=[v.norm()])[0]


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
