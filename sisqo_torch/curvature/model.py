"""What every kind of curvature hands to the solver."""

from typing import NamedTuple

from torch import Tensor

from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.step.parts import Hessian


class Model(NamedTuple):
    """H, in the variables in which it is simplest."""

    variables: Variables
    hessian: Hessian
    is_diagonal: bool = True  # `variables.scale` alone makes it a multiple of I


def rated_variables(groups: Groups, units: Tensor | None = None) -> Variables:
    """The variables in which the groups' learning rates and the parameters' units are all 1."""
    rates = groups.relative_rates()
    scale = units if rates is None else rates.sqrt_() if units is None else rates.sqrt_().mul_(units)
    return Variables(scale, None, units)


def longest_step(x: Tensor, eps: float) -> Tensor:
    """A bound on the step that the loss alone would take from `x`, both in units.

    Where the loss is linear, as at a vertex, nothing else keeps H from vanishing. The gradient's rounding and the
    damping would then move the parameters off the constraints.
    """
    return x.norm().clamp_min(1) * eps**-0.25
