"""H is the identity or a positive diagonal, over each group's learning rate."""

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Variables
from sisqo_torch.groups import Groups
from sisqo_torch.state import State
from sisqo_torch.step.parts import Hessian


class Diagonal(Curvature):
    """With `rescales`, the variables are changed so that H becomes a multiple of the identity."""

    def __init__(self, state: State, groups: Groups, diagonal: Tensor | None, rescales: bool) -> None:
        super().__init__(state, groups)
        rates = groups.relative_rates()
        self._weights = rates if diagonal is None else diagonal.reciprocal() if rates is None else rates / diagonal
        self._rescales = rescales

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        variables = self.restoration_variables() if self._rescales else Variables(self.groups.moving())
        return point.gradient + point.force, variables

    def hessian(self) -> Hessian:
        if self._weights is None or self._rescales:
            return Hessian(self.groups.lr)
        weights = torch.where(self._weights > 0, self._weights, 1.0)
        return Hessian(self.groups.lr, (1 / (self.groups.lr * weights)).mul, weights)

    def restoration_variables(self) -> Variables:
        return Variables(None if self._weights is None else self._weights.sqrt())
