"""The quadratic subproblem of one step, in scaled variables and scaled rows.

Damping is the undamped method on an extended problem: J̃ = [J, √μ I], H̃ = diag(H, I/t), g̃ = (g, 0). J̃ has full
row rank whatever J is, so the paper's tests apply to it unchanged.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.lbfgs import LowRankRoot
from sisqo_torch.linalg.system import Operator, System, total_of_both
from sisqo_torch.ranks import Ranks


class Metric(NamedTuple):
    """H, as a change of variables x = diag(scale)·mixing·x̂ and what remains of H after it."""

    t: float  # H = I/t in the scaled variables, unless `hessian` is set
    group_ratios: tuple[float, ...]  # each group's lr over the largest
    scale: Tensor | None = None
    mixing: LowRankRoot | None = None
    hessian: Operator | None = None
    weights: Tensor | None = None  # H⁻¹/t, for a diagonal `hessian`

    def to_parameters(self, v: Tensor) -> Tensor:
        v = v if self.mixing is None else self.mixing(v)
        return v if self.scale is None else v * self.scale

    def from_gradient(self, g: Tensor) -> Tensor:
        """The transpose of `to_parameters`. Also maps each row of a matrix."""
        g = g if self.scale is None else g * self.scale
        return g if self.mixing is None else self.mixing(g)

    def curvature(self, v: Tensor) -> Tensor:
        return v / self.t if self.hessian is None else self.hessian(v)


class FreeJacobian(NamedTuple):
    """The scaled J through the constraints' graph."""

    linearization: Linearization
    metric: Metric
    row_scale: Tensor | None

    def apply(self, v: Tensor) -> Tensor:
        product = self.linearization.apply(self.metric.to_parameters(v))
        return product if self.row_scale is None else product.mul_(self.row_scale)

    def local_transpose(self, w: Tensor) -> Tensor:
        w = w if self.row_scale is None else w * self.row_scale
        product, metric = self.linearization.local_transpose(w), self.metric
        product = product if metric.scale is None else product.mul_(metric.scale)
        return product if metric.mixing is None else metric.mixing(product)


class DenseJacobian(NamedTuple):
    """The scaled J as a matrix, with JJᵀ if that has been formed."""

    matrix: Tensor
    gram: Tensor | None

    def apply(self, v: Tensor) -> Tensor:
        return torch.mv(self.matrix, v)

    def local_transpose(self, w: Tensor) -> Tensor:
        return w @ self.matrix


class Subproblem(NamedTuple):
    jacobian: FreeJacobian | DenseJacobian
    metric: Metric
    c: Tensor
    c_norm: float
    b: Tensor  # g + Jᵀy
    y: Tensor
    mu: float
    gram_inverse: Callable[[float], Operator] | None  # μ ↦ (JWJᵀ + μI)⁻¹, approximately; W is `metric.weights`
    ranks: Ranks
    max_iterations: int
    check_every: int
    normal_tolerance: float = 0.1  # unless the options set one

    def transpose(self, w: Tensor) -> Tensor:
        return self.ranks.total(self.jacobian.local_transpose(w))

    def preconditioner(self) -> Operator | None:
        return None if self.gram_inverse is None else self.gram_inverse(self.mu)


class GramSystem(System):
    """JWJᵀ + μI, the matrix of both solves when they work on the rows alone."""

    def __init__(self, problem: Subproblem) -> None:
        self.ranks = problem.ranks
        self._jacobian, self._weights, self._mu = problem.jacobian, problem.metric.weights, problem.mu

    def apply(self, w: Tensor) -> tuple[Tensor, Tensor]:
        jacobian = self._jacobian
        if isinstance(jacobian, DenseJacobian) and jacobian.gram is not None:
            product = torch.addmv(w, jacobian.gram, w, beta=self._mu)
            return product, torch.dot(w, product)
        image, square = total_of_both(self.ranks, jacobian.local_transpose(w), torch.dot(w, w))
        weighted = image if self._weights is None else image * self._weights
        return jacobian.apply(weighted).add_(w, alpha=self._mu), torch.dot(image, weighted).add_(square, alpha=self._mu)
