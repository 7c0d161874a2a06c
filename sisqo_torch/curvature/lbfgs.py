"""H is built from the last changes of the Lagrangian gradient, each on one minibatch."""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Taken, Variables
from sisqo_torch.linalg.lbfgs import LowRankRoot, SecantPairs
from sisqo_torch.state import Kept
from sisqo_torch.step.parts import Hessian

_LEAST_CURVATURE = 0.2  # of what H states along the step: Powell's damping, with his constant


class LBFGS(Curvature):
    is_diagonal = False

    pairs = Kept[tuple[Tensor, Tensor] | None]("secant_pairs", None, "parameters")

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        variables = self.restoration_variables()
        if self.pairs is None:  # no curvature is known yet, so aim for a first step of at most unit length
            self._t = self.groups.lr / max(point.gradient.norm().item(), 1.0)
        else:
            gamma, root = SecantPairs(*self.pairs).inverse()
            self._t, variables = self.groups.lr * gamma.item(), variables._replace(mixing=root)
        return point.gradient + point.force, variables

    def hessian(self) -> Hessian:
        return Hessian(self._t)

    def learn(self, point: Point, taken: Taken) -> None:
        here, step, (scale, mixing) = point.linearization, taken.step, taken.variables
        if step is None:
            return
        with here.flat.visiting(here.x + step, here.x):
            force = here.again().transpose(taken.y).clone()
        here.products += 1
        change = point.gradient_after(step) - point.gradient + (force - here.transpose(taken.y))
        change = change if scale is None else change * (scale > 0)
        stated = step / taken.t
        if isinstance(mixing, LowRankRoot):
            stated = mixing._replace(weights=(1 + mixing.weights) ** -2 - 1)(stated)
        found, expected = here.ranks.read(maxima=[torch.dot(step, change), torch.dot(step, stated)])
        if not (math.isfinite(found) and 0 < expected < math.inf):
            return
        if found < _LEAST_CURVATURE * expected:
            change = torch.lerp(stated, change, (1 - _LEAST_CURVATURE) * expected / (expected - found))
        pairs = (step[None], change[None]) if self.pairs is None else SecantPairs(*self.pairs).extended(step, change)
        self.pairs = (pairs[0], pairs[1])
