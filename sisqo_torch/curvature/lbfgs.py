"""H is built from the last changes of the Lagrangian gradient, each on one minibatch (Nocedal, 1980)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.curvature.model import Model, longest_step
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.linalg.lbfgs import LowRankRoot, SecantPairs
from sisqo_torch.state import Part, kept
from sisqo_torch.step.parts import Hessian


@dataclass
class LBFGS(Part):
    FIRST_STEP = 0.1  # in units
    LEAST_CURVATURE = 0.2  # of what H states along the step (Powell, 1978)

    pairs: tuple[Tensor, Tensor] | None = kept(None, "parameters")

    def model(self, gradient: Tensor, variables: Variables, lr: float) -> Model:
        units = 1.0 if variables.units is None else variables.units
        if self.pairs is None:  # no curvature is known yet, so aim for a first step of modest length
            return Model(variables, Hessian(self.FIRST_STEP * lr / ((gradient * units).norm().item() or 1.0)), False)
        gamma, root = SecantPairs(self.pairs[0] / units, self.pairs[1] * units).inverse()
        return Model(variables._replace(mixing=root), Hessian(lr * gamma.item()), False)

    def learn(
        self,
        linearization: Linearization,
        step: Tensor,
        gradients: tuple[Tensor, Tensor],
        y: Tensor,
        model: Model,
        lr: float,
    ) -> None:
        """`gradients` are the loss's at both ends of the step, which was taken with `model`."""
        (scale, mixing, _), units = model.variables, 1.0 if model.variables.units is None else model.variables.units
        with linearization.flat.visiting(linearization.x + step, linearization.x):
            Jt_y = linearization.again().transpose(y).clone()
        linearization.products += 1
        change = gradients[1] - gradients[0] + (Jt_y - linearization.transpose(y))
        change = change if scale is None else change * (scale > 0)
        stated = step / units * (lr / model.hessian.t)
        if isinstance(mixing, LowRankRoot):
            stated = mixing._replace(weights=(1 + mixing.weights) ** -2 - 1)(stated)
        stated = stated / units
        flattest = (
            (gradients[0] * units).norm()
            / longest_step(linearization.x / units, linearization.eps)
            * (step / units).square().sum()
        )
        found, expected, least = linearization.ranks.read(
            maxima=[torch.dot(step, change), torch.dot(step, stated), flattest]
        )
        damped = self.LEAST_CURVATURE * expected
        if not (math.isfinite(found) and 0 < expected < math.inf and max(found, damped) > least):
            return
        if found < damped:
            change = torch.lerp(stated, change, (expected - damped) / (expected - found))
        pairs = (step[None], change[None]) if self.pairs is None else SecantPairs(*self.pairs).extended(step, change)
        self.pairs = (pairs[0], pairs[1])
