"""H is built from the last changes of the Lagrangian gradient, each on one minibatch."""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.base import InUnits, Point, Taken, Variables, longest_step
from sisqo_torch.linalg.lbfgs import LowRankRoot, SecantPairs
from sisqo_torch.state import Kept
from sisqo_torch.step.parts import Hessian

_FIRST_STEP = 0.1  # in units
_LEAST_CURVATURE = 0.2  # of what H states along the step: Powell's damping, with his constant


class LBFGS(InUnits):
    is_diagonal = False

    pairs = Kept[tuple[Tensor, Tensor] | None]("secant_pairs", None, "parameters")

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        here = point.linearization
        self.measure_units(here, point.gradient)
        variables, self._units = self.restoration_variables(), 1.0 if here.units is None else here.units
        if self.pairs is None:  # no curvature is known yet, so aim for a first step of modest length
            self._t = _FIRST_STEP * self.groups.lr / ((point.gradient * self._units).norm().item() or 1.0)
        else:
            gamma, root = SecantPairs(self.pairs[0] / self._units, self.pairs[1] * self._units).inverse()
            self._t, variables = self.groups.lr * gamma.item(), variables._replace(mixing=root)
        return point.gradient + point.force, variables

    def hessian(self) -> Hessian:
        return Hessian(self._t)

    def learn(self, point: Point, taken: Taken) -> None:
        here, step, (scale, mixing), units = point.linearization, taken.step, taken.variables, self._units
        if step is None:
            return
        with here.flat.visiting(here.x + step, here.x):
            force = here.again().transpose(taken.y).clone()
        here.products += 1
        change = point.gradient_after(step) - point.gradient + (force - here.transpose(taken.y))
        change = change if scale is None else change * (scale > 0)
        stated = step / units * (self.groups.lr / taken.t)
        if isinstance(mixing, LowRankRoot):
            stated = mixing._replace(weights=(1 + mixing.weights) ** -2 - 1)(stated)
        stated = stated / units
        flattest = (point.gradient * units).norm() / longest_step(here) * (step / units).square().sum()
        found, expected, least = here.ranks.read(maxima=[torch.dot(step, change), torch.dot(step, stated), flattest])
        if not (math.isfinite(found) and 0 < expected < math.inf and max(found, _LEAST_CURVATURE * expected) > least):
            return
        if found < _LEAST_CURVATURE * expected:
            change = torch.lerp(stated, change, (1 - _LEAST_CURVATURE) * expected / (expected - found))
        pairs = (step[None], change[None]) if self.pairs is None else SecantPairs(*self.pairs).extended(step, change)
        self.pairs = (pairs[0], pairs[1])
