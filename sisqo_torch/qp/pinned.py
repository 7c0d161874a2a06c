"""Variables that are held at their bounds, and the directions that leave them there."""

import torch
from torch import Tensor

from sisqo_torch.jacobian.products import Variables
from sisqo_torch.linalg.roots import block_inverse
from sisqo_torch.step.parts import Hessian


class Pinned:
    """With x = diag(scale)·C·x̂, let E be the rows `index` of C. Each method also maps the rows of a matrix."""

    def __init__(self, variables: Variables, index: Tensor, like: Tensor) -> None:
        self.index, self.mixing, self._size = index, variables.mixing, len(like)
        self._scale = like.new_ones(()) if variables.scale is None else variables.scale[index]
        self._solve = torch.clone if self.mixing is None else block_inverse(self.mixing, index, like)

    def _coefficients(self, v: Tensor) -> Tensor:
        """(EEᵀ)⁻¹Ev."""
        return self._solve((v if self.mixing is None else self.mixing(v))[..., self.index])

    def _spread(self, z: Tensor) -> Tensor:
        """Eᵀz."""
        whole = z.new_zeros(*z.shape[:-1], self._size).index_copy_(-1, self.index, z)
        return whole if self.mixing is None else self.mixing.transposed(whole)

    def free(self, v: Tensor) -> Tensor:
        """Project onto the directions that move no held variable."""
        return v.index_fill(-1, self.index, 0) if self.mixing is None else v - self._spread(self._coefficients(v))

    def offset(self, moves: Tensor) -> Tensor:
        """The shortest direction that moves the held variables by this much."""
        return self._spread(self._solve(moves / self._scale))

    def multipliers(self, gradient: Tensor) -> Tensor:
        """Those that cancel most of a gradient, in the parameters' own scale."""
        return self._coefficients(gradient).div_(-self._scale)

    def projected(self, hessian: Hessian) -> Hessian:
        """H on the free directions, and I/t on the others."""
        if hessian.product is None or hessian.weights is not None:
            return hessian

        def product(v: Tensor) -> Tensor:
            free = self.free(v)
            return self.free(hessian(free)).add_(v - free, alpha=1 / hessian.t)

        return hessian._replace(product=product)
