"""An H that the user gives, over each group's learning rate: the identity, a diagonal or an operator."""

from typing import Literal

import torch
from torch import Tensor

from sisqo_torch.curvature.model import Model
from sisqo_torch.flat import real_size
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.linalg.system import Operator, checked_product
from sisqo_torch.ranks import Ranks
from sisqo_torch.step.parts import Hessian

HessianChoice = Tensor | Operator | Literal["lbfgs"] | None


def check_hessian(hessian: object, groups: Groups) -> None:
    if isinstance(hessian, Tensor):
        size = sum(real_size(parameter.shape, parameter.is_complex()) for parameter in groups.parameters)
        if hessian.shape != (size,):
            raise ValueError(f"Invalid hessian: shape {tuple(hessian.shape)} (expected a diagonal of shape ({size},))")
        if not hessian.isfinite().all():
            raise ValueError("Invalid hessian: the diagonal has entries that are not finite")
    elif not (hessian is None or callable(hessian) or hessian == "lbfgs"):
        raise ValueError(f"Invalid hessian: {hessian!r} (expected None, a flat tensor, a callable or 'lbfgs')")


def given_model(hessian: Tensor | Operator | None, groups: Groups, ranks: Ranks, rescales: bool) -> Model:
    """With `rescales`, the variables are changed so that a positive diagonal becomes a multiple of the identity."""
    weights = groups.relative_rates()
    if isinstance(hessian, Tensor):
        check_hessian(hessian, groups)
        whole, entries = hessian.detach().to(groups.flat.dtype).to(groups.flat.device), groups.trainable_entries()
        diagonal = whole if entries is None else whole[entries]
        if diagonal.min() <= 0:  # it may still be positive on the null space of J
            return _operator_model(whole.mul, groups, ranks)
        weights = diagonal.reciprocal() if weights is None else weights / diagonal
    elif hessian is not None:
        return _operator_model(hessian, groups, ranks)
    if weights is None or rescales:
        return Model(Variables(None if weights is None else weights.sqrt()), Hessian(groups.lr))
    weights = torch.where(weights > 0, weights, 1.0)
    return Model(Variables(groups.moving()), Hessian(groups.lr, (1 / (groups.lr * weights)).mul, weights))


def _operator_model(operator: Operator, groups: Groups, ranks: Ranks) -> Model:
    """H is Λ^(-1/2) A Λ^(-1/2), for the learning rates Λ and a symmetric A that need not be positive.

    `operator` sees vectors of all the parameters, frozen ones included, in their dtype.
    """
    lr, rates, entries = groups.lr, groups.relative_rates(), groups.trainable_entries()
    root = None if rates is None else torch.where(rates > 0, rates.rsqrt(), 0.0)

    @ranks.guarded
    def multiply(v: Tensor) -> Tensor:
        given = v.to(groups.flat.dtype)
        if entries is not None:
            given = given.new_zeros(len(entries)).masked_scatter_(entries, given)
        with torch.enable_grad():  # it may be a Hessian-vector product by autograd
            product = checked_product(operator, given, "hessian").detach().to(v.dtype)
        return product if entries is None else product[entries]

    def product(v: Tensor) -> Tensor:
        return (multiply(v) if root is None else torch.where(root > 0, root * multiply(root * v), v)) / lr

    return Model(Variables(groups.moving()), Hessian(lr, product), is_diagonal=False)
