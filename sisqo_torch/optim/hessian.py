"""`SISQO`'s `hessian` argument and learning rates, turned into a metric."""

import math
from typing import Literal

import torch
from torch import Tensor

from sisqo_torch.flat import real_size
from sisqo_torch.linalg.lbfgs import SecantPairs
from sisqo_torch.linalg.system import Operator
from sisqo_torch.optim.groups import Groups
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks
from sisqo_torch.step.operators import checked_product
from sisqo_torch.step.subproblem import Metric

Hessian = Tensor | Operator | Literal["lbfgs"] | None


def check_hessian(hessian: object, groups: Groups) -> None:
    if isinstance(hessian, Tensor):
        size = sum(real_size(parameter.shape, parameter.is_complex()) for parameter in groups.parameters)
        if hessian.shape != (size,):
            raise ValueError(f"Invalid hessian: shape {tuple(hessian.shape)} (expected a diagonal of shape ({size},))")
        if not hessian.isfinite().all():
            raise ValueError("Invalid hessian: the diagonal has entries that are not finite")
    elif not (hessian is None or callable(hessian) or hessian == "lbfgs"):
        raise ValueError(f"Invalid hessian: {hessian!r} (expected None, a flat tensor, a callable or 'lbfgs')")


def metric_for(
    hessian: Hessian, groups: Groups, pairs: SecantPairs | None, gradient: Tensor | None, options: Options
) -> Metric:
    rates, flat = groups.relative_rates(), groups.flat
    if isinstance(hessian, str):
        scale = None if rates is None else rates.sqrt()
        if pairs is None:  # no curvature is known yet, so aim for a first step of at most unit length
            assert gradient is not None
            return Metric(groups.lr / max(gradient.norm().item(), 1.0), groups.ratios, scale)
        gamma, root = pairs.inverse()
        return Metric(groups.lr * gamma.item(), groups.ratios, scale, root)
    if isinstance(hessian, Tensor):
        check_hessian(hessian, groups)
        entries = groups.trainable_entries()
        diagonal = hessian.detach().to(flat.dtype).to(flat.device)
        diagonal = diagonal if entries is None else diagonal[entries]
        if diagonal.min() <= 0:  # it may still be positive on the null space of J
            return _general(lambda v: diagonal * v, rates, groups)
        rates = diagonal.reciprocal() if rates is None else rates / diagonal
    elif hessian is not None:
        return _general(_on_trainable(hessian, groups), rates, groups)
    if rates is None or options.fast_solves:
        return Metric(groups.lr, groups.ratios, None if rates is None else rates.sqrt())
    weights = torch.where(rates > 0, rates, 1.0)
    stiffness = 1 / (groups.lr * weights)
    return Metric(groups.lr, groups.ratios, _moving(rates, groups), None, lambda v: stiffness * v, weights)


def _moving(rates: Tensor | None, groups: Groups) -> Tensor | None:
    """A mask that takes the groups at lr = 0 out of the subproblem."""
    return None if rates is None or all(groups.ratios) else (rates > 0).to(rates.dtype)


def _general(multiply: Operator, rates: Tensor | None, groups: Groups) -> Metric:
    """H = Λ^(-1/2) A Λ^(-1/2) for the learning rates Λ, which is A/lr when they are equal."""
    lr = groups.lr
    if rates is None:
        return Metric(lr, groups.ratios, hessian=lambda v: multiply(v) / lr)
    root = torch.where(rates > 0, rates.rsqrt(), 0.0)

    def product(v: Tensor) -> Tensor:
        return torch.where(root > 0, root * multiply(root * v), v) / lr

    return Metric(lr, groups.ratios, _moving(rates, groups), hessian=product)


def _on_trainable(hessian: Operator, groups: Groups) -> Operator:
    """The user's callable sees vectors of all the parameters, frozen ones included, in their dtype."""
    entries, dtype = groups.trainable_entries(), groups.flat.dtype

    def multiply(v: Tensor) -> Tensor:
        given = v.to(dtype)
        if entries is not None:
            given = given.new_zeros(len(entries)).masked_scatter_(entries, given)
        with torch.enable_grad():  # it may be a Hessian-vector product by autograd
            product = checked_product(hessian, given, "hessian").detach().to(v.dtype)
        return product if entries is None else product[entries]

    return multiply


def with_secant_pair(
    pairs: SecantPairs | None, step: Tensor, change: Tensor, metric: Metric, ranks: Ranks
) -> SecantPairs | None:
    """Add a step and the change of the Lagrangian gradient over it, damped to positive curvature (Powell)."""
    if metric.scale is not None:
        change = change * (metric.scale > 0)
    stated = step / metric.t
    if metric.mixing is not None:
        stated = metric.mixing._replace(weights=(1 + metric.mixing.weights) ** -2 - 1)(stated)
    found, expected = ranks.read(maxima=[torch.dot(step, change), torch.dot(step, stated)])
    if not (math.isfinite(found) and 0 < expected < math.inf):
        return pairs
    least = 0.2
    if found < least * expected:
        change = torch.lerp(stated, change, (1 - least) * expected / (expected - found))
    return SecantPairs(step[None], change[None]) if pairs is None else pairs.extended(step, change)
