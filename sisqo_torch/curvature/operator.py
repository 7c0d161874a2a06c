"""H is a symmetric operator A that need not be positive: Λ^(-1/2) A Λ^(-1/2) for the learning rates Λ."""

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point, Variables
from sisqo_torch.groups import Groups
from sisqo_torch.linalg.system import Operator, checked_product
from sisqo_torch.state import State
from sisqo_torch.step.parts import Hessian


class General(Curvature):
    """`operator` sees vectors of all the parameters, frozen ones included, in their dtype."""

    is_diagonal = False

    def __init__(self, state: State, groups: Groups, operator: Operator) -> None:
        super().__init__(state, groups)
        self._operator, self._entries = operator, groups.trainable_entries()

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        self._ranks = point.linearization.ranks
        return point.gradient + point.force, Variables(self.groups.moving())

    def hessian(self) -> Hessian:
        lr, rates, multiply = self.groups.lr, self.groups.relative_rates(), self._ranks.guarded(self._multiply)
        if rates is None:
            return Hessian(lr, lambda v: multiply(v) / lr)
        root = torch.where(rates > 0, rates.rsqrt(), 0.0)
        return Hessian(lr, lambda v: torch.where(root > 0, root * multiply(root * v), v) / lr)

    def _multiply(self, v: Tensor) -> Tensor:
        entries, given = self._entries, v.to(self.groups.flat.dtype)
        if entries is not None:
            given = given.new_zeros(len(entries)).masked_scatter_(entries, given)
        with torch.enable_grad():  # it may be a Hessian-vector product by autograd
            product = checked_product(self._operator, given, "hessian").detach().to(v.dtype)
        return product if entries is None else product[entries]
