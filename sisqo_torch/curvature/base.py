"""What a kind of curvature provides."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from sisqo_torch.curvature.units import Units
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.linalg.roots import Root
from sisqo_torch.state import Part, State
from sisqo_torch.step.parts import Hessian


class Point(NamedTuple):
    """Where a step starts."""

    linearization: Linearization
    groups: Groups
    gradient: Tensor  # g; a curvature whose search does not read it may overwrite it
    force: Tensor  # Jᵀy; empty after `Curvature.model`
    gradient_after: Callable[[Tensor], Tensor]  # step ↦ g at its end, on the same minibatch
    rereads_gradient: bool = False  # g is too large to keep a copy of, and `.grad` still holds it
    force_again: Callable[[], Tensor] | None = None  # forms `force` anew, where one product does so


class Variables(NamedTuple):
    """The change of variables x = diag(scale)·mixing·x̂, in which the solves and the tests are made."""

    scale: Tensor | None = None
    mixing: Root | None = None

    def to_parameters(self, v: Tensor, overwrite: bool = False) -> Tensor:
        v = v if self.mixing is None else self.mixing(v)
        return v if self.scale is None else v.mul_(self.scale) if overwrite else v * self.scale

    def from_gradient(self, g: Tensor) -> Tensor:
        """The transpose of `to_parameters`. Also maps each row of a matrix."""
        g = g if self.scale is None else g * self.scale
        return g if self.mixing is None else self.mixing.transposed(g)


class Taken(NamedTuple):
    """What a curvature may learn from a finished step."""

    step: Tensor | None
    y: Tensor
    dual_force: Tensor | None  # Jᵀδ, in `variables`; it may be overwritten
    variables: Variables
    t: float  # as in `Hessian`, which the step may have stiffened
    could_be_longer: bool  # c followed its linearization closely, and the constraints kept up with the loss
    carries_over: bool  # the next step starts from `y`, not from zero
    dual_force_anew: Callable[[], Tensor] | None = None  # where the solves were lean; `variables` may then be freed


class Curvature(Part):
    """Says what g and H are. The methods are called in the order in which they stand here."""

    is_diagonal = True  # `Variables.scale` alone makes H a multiple of I, if `Options.fast_solves` allows
    rough_scale = False  # there is such a scale, and a nearby one serves as well
    is_free_of_units = False  # H follows the scales of the loss and the parameters, so no test may presume any

    def __init__(self, state: State, groups: Groups) -> None:
        super().__init__(state)
        self.groups = groups

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        """Return g + Jᵀy, and the variables in which H is simplest."""
        raise NotImplementedError

    def hessian(self) -> Hessian:
        """Return H in those variables. What `model` passed to `ranks.later` has arrived by now."""
        raise NotImplementedError

    def learn(self, point: Point, taken: Taken) -> None:
        """Update the state."""

    def pause(self) -> None:
        """Called in place of the last two when every learning rate is 0."""

    def measure_units(self, here: Linearization, loss: Linearization | Tensor | None) -> None:
        """Called by `model`, and before `restoration_variables` outside a step."""

    def restoration_variables(self) -> Variables:
        """Return the variables in which `restore_feasibility` takes the shortest way."""
        rates = self.groups.relative_rates()
        return Variables(None if rates is None else rates.sqrt_())


class InUnits(Curvature):
    """A curvature that measures each parameter in its own unit."""

    is_free_of_units = True

    def measure_units(self, here: Linearization, loss: Linearization | Tensor | None) -> None:
        Units(self.state).measure(here, loss)
        here.units = Units(self.state).scale

    def restoration_variables(self) -> Variables:
        rates, units = super().restoration_variables().scale, Units(self.state).scale
        return Variables(rates if units is None else units if rates is None else rates * units)


def longest_step(here: Linearization) -> Tensor:
    """A bound on the step that the loss alone would take, in units.

    Where the loss is linear, as at a vertex, nothing else keeps H from vanishing. The gradient's rounding and the
    damping would then move the parameters off the constraints.
    """
    return here.x_in_units.norm().clamp_min(1) * here.eps**-0.25
