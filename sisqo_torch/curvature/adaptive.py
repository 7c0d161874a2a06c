"""A diagonal H that finds its own step sizes, from the steps and gradients alone.

A parameter's step size grows while its successive steps agree, and falls while they alternate (Almeida, Langlois,
Amaral and Plakhov, 1999). Noise alone does neither. All of them also answer at once to the secant along the last step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.curvature.model import Model, longest_step, rated_variables
from sisqo_torch.curvature.units import Units, pooled
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.state import Part, kept
from sisqo_torch.step.parts import Hessian


@dataclass
class StepSizes(Part):
    FIRST_STEP = 0.03  # of the parameters' length
    RISE, FALL = 0.2, 0.3  # of a step size's logarithm, after two steps that agree or alternate fully
    FLAT, LEAP = 0.02, 4.0  # a step that changes the slope along it by less than the first may grow by the second
    FADING = 0.8  # per step, of the largest recent step

    rates: Tensor | None = kept(None, "parameters")  # 0 until a parameter has a unit
    last_step: Tensor | None = kept(None, "parameters")
    last_gains: Tensor | None = kept(None, "parameters")  # what that step expected of the loss
    recent_gain: Tensor | None = kept(None, "parameters")

    def model(
        self, linearization: Linearization, gradient: Tensor, Jt_y: Tensor, groups: Groups, measured: Units
    ) -> Model:
        base = rated_variables(groups, measured.scale)
        units, x = (
            torch.ones_like(linearization.x) if measured.values is None else measured.values,
            base.in_units(linearization.x),
        )
        size, slope = x.norm(), (gradient * units).norm()
        per_slope = torch.where(slope > 0, units.square() / slope, 0.0)
        rates = per_slope * torch.where(size > 0, self.FIRST_STEP * size.clamp_min(1), linearization.eps**0.5)
        if self.rates is not None:
            rates = (self.rates * self._secant(gradient + Jt_y, groups)).where(self.rates > 0, rates)
        self.rates = rates = rates.minimum(per_slope * longest_step(x, linearization.eps)).where(per_slope > 0, rates)
        relative = torch.where(rates > 0, rates / units.square(), 0.0)
        typical = relative.max()
        weights = torch.where(rates > 0, relative / typical, 1.0).sqrt_()
        scale, own_units = (weights if each is None else weights * each for each in (base.scale, base.units))
        t = (linearization.ranks.read(maxima=[typical])[0] or 1.0) * groups.lr
        return Model(Variables(scale, None, own_units), Hessian(t))

    def _secant(self, gradient: Tensor, groups: Groups) -> Tensor | float:
        """The slope along the last step rises from minus its gain to zero at the best length."""
        if self.last_step is None or self.last_gains is None or self.recent_gain is None:
            return 1.0
        slopes = pooled(groups.flat, gradient * self.last_step)
        overshoot = (slopes.sum() / self.recent_gain).nan_to_num_(0.0, 0.0, 0.0)
        is_flat = (slopes + self.last_gains).abs() < self.FLAT * self.last_gains
        leap = 1 + (self.LEAP - 1) * _share(groups)
        return torch.where(is_flat, leap, torch.where(overshoot > 1, 1 / (1 + overshoot), 1))

    def learn(self, step: Tensor | None, gradient: Tensor, groups: Groups) -> None:
        """`gradient` is g + Jᵀy, for the new multipliers."""
        last, self.last_step, flat = self.last_step, step, groups.flat
        if step is None or self.rates is None:
            return
        self.last_gains = pooled(flat, -gradient * step)
        gain = self.last_gains.sum().abs()
        self.recent_gain = gain if self.recent_gain is None else gain.maximum(self.FADING * self.recent_gain)
        if last is not None:
            squares = pooled(flat, (step.square() + last.square()) / 2)
            agreement = (pooled(flat, step * last) / squares).nan_to_num_(0.0, 0.0, 0.0)
            pace = torch.where(agreement > 0, self.RISE * _share(groups), self.FALL)
            self.rates = self.rates * (agreement * pace).exp_()


def _share(groups: Groups) -> float:
    """A schedule that shortens the steps is not to be undone by the step sizes."""
    return min(groups.lr * groups.beta, 1.0)
