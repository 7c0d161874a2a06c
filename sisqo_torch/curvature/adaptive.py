"""A diagonal H that finds its own step sizes, from the steps and gradients alone.

A parameter's step size grows while its successive steps agree, and falls while they alternate (Almeida, Langlois,
Amaral and Plakhov, 1999). Noise alone does neither. All of them also answer at once to the secant along the last step.
"""

import torch
from torch import Tensor

from sisqo_torch.curvature.base import InUnits, Point, Taken, Variables, longest_step
from sisqo_torch.curvature.units import Units, pooled
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.state import Kept
from sisqo_torch.step.parts import Hessian

_FIRST_STEP = 0.03  # of the parameters' length
_RISE, _FALL = 0.2, 0.3  # of a step size's logarithm, after two steps that agree or alternate fully
_FLAT, _LEAP = 0.02, 4.0  # a step that changes the slope along it by less than the first may grow by the second
_FADING = 0.8  # per step, of the largest recent step


class Adaptive(InUnits):
    rates = Kept[Tensor | None]("step_sizes", None, "parameters")  # 0 until a parameter has a unit
    last_step = Kept[Tensor | None]("last_step", None, "parameters")
    last_gains = Kept[Tensor | None]("last_linear_gains", None, "parameters")  # what that step expected of the loss
    recent_gain = Kept[Tensor | None]("recent_linear_gain", None, "parameters")

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        here, gradient = point.linearization, point.gradient + point.force
        self.measure_units(here, point.gradient)
        units = torch.ones_like(here.x) if (known := Units(self.state).values) is None else known
        size, slope = here.x_in_units.norm(), (point.gradient * units).norm()
        per_slope = torch.where(slope > 0, units.square() / slope, 0.0)
        first = per_slope * torch.where(size > 0, _FIRST_STEP * size.clamp_min(1), here.eps**0.5)
        rates = (
            first if self.rates is None else (self.rates * self._secant(here, gradient)).where(self.rates > 0, first)
        )
        self.rates = rates = rates.minimum(per_slope * longest_step(here)).where(per_slope > 0, rates)

        relative = torch.where(rates > 0, rates / units.square(), 0.0)
        typical = relative.max()
        scale = self.restoration_variables().scale
        weights = torch.where(rates > 0, relative / typical, 1.0).sqrt_()
        here.units = weights if here.units is None else weights * here.units
        here.ranks.later([typical], self._receive)
        return gradient, Variables(weights if scale is None else weights * scale)

    def _secant(self, here: Linearization, gradient: Tensor) -> Tensor | float:
        """The slope along the last step rises from minus its gain to zero at the best length."""
        if self.last_step is None or self.last_gains is None or self.recent_gain is None:
            return 1.0
        slopes = pooled(here.flat, gradient * self.last_step)
        overshoot = (slopes.sum() / self.recent_gain).nan_to_num_(0.0, 0.0, 0.0)
        is_flat = (slopes + self.last_gains).abs() < _FLAT * self.last_gains
        return torch.where(is_flat, 1 + (_LEAP - 1) * self._share, torch.where(overshoot > 1, 1 / (1 + overshoot), 1))

    @property
    def _share(self) -> float:
        """A schedule that shortens the steps is not to be undone by the step sizes."""
        return min(self.groups.lr * self.groups.beta, 1.0)

    def _receive(self, typical: float) -> None:
        self._t = (typical or 1.0) * self.groups.lr

    def hessian(self) -> Hessian:
        return Hessian(self._t)

    def learn(self, point: Point, taken: Taken) -> None:
        last, step, here = self.last_step, taken.step, point.linearization
        self.last_step = step
        if step is None or self.rates is None:
            return
        self.last_gains = pooled(here.flat, -(point.gradient + here.transpose(taken.y)) * step)
        gain = self.last_gains.sum().abs()
        self.recent_gain = gain if self.recent_gain is None else gain.maximum(_FADING * self.recent_gain)
        if last is not None:
            squares = pooled(here.flat, (step.square() + last.square()) / 2)
            agreement = (pooled(here.flat, step * last) / squares).nan_to_num_(0.0, 0.0, 0.0)
            self.rates = self.rates * (agreement * torch.where(agreement > 0, _RISE * self._share, _FALL)).exp_()
