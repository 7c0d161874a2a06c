"""The covariance of a linearized least-squares fit under equations, with a network's weights marginalized.

Without a network this is Z(ZᵀAᵀAZ)⁻¹Zᵀ, for a basis Z of the null space of J. A network can fit any data while it meets
the equations at their points, if its weights may move far enough. So they get a weak prior ε, the rows that they enter
get a large weight ω, and the covariance is the inverse of AᵀA + ω²JᵀJ + ε²I. Where the data determine a coefficient,
its variance hardly depends on ε and ω over a wide range. The pair is taken at which it depends on them least, which is
the quasi-optimality rule of Tikhonov and Glasko (1965).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# ε and ω, for A and J of norm 1. A stronger prior would hold weights that training moves.
_PRIORS, _WEIGHTS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7), (1e0, 1e1, 1e2, 1e3, 1e4)
_ROUNDING = 16  # epsilons, below which a singular value is zero


class Rows(NamedTuple):
    values: Tensor
    jacobian: Tensor


class Estimate(NamedTuple):
    covariance: Tensor  # for a noise of 1
    step: Tensor  # from the present values to the linearized fit
    fitted: float  # the degrees of freedom that the fit has taken from the residuals
    dependence: Tensor  # the share of each variance that is due to ε and ω, and not to the data


def estimate(data: Rows, equations: Rows, x: Tensor, is_weight: Tensor, chosen: Tensor, eps: float) -> Estimate:
    """Return the estimate for the `chosen` entries of `x`, none of which may be a weight."""
    (r, a), (c, j), others = data, equations, ~is_weight
    units = x[others].abs().where(x[others] != 0, 1.0)
    size = float(a[:, is_weight].norm()) or float((a[:, others] * units).norm()) or 1.0
    lengths = j[:, is_weight].norm(dim=1)
    is_soft = lengths > 0
    soft = torch.cat([j, c[:, None]], 1)[is_soft] / (lengths[is_soft, None] * is_soft.sum().sqrt())
    rows = torch.cat([soft, torch.cat([a, r[:, None]], 1) / size])  # QR wants the heavy rows first
    of_others, of_weights, values = rows[:, :-1][:, others], rows[:, :-1][:, is_weight], rows[:, -1]

    exact = Rows(c[~is_soft], j[~is_soft][:, others])
    basis, offset = _null_space(exact, _equilibrated(of_others, exact.jacobian, units), eps)
    places = others.cumsum(0)[chosen] - 1
    # The prior is the same in every direction, so only the span of the rows matters.
    spanned = torch.linalg.qr(of_weights.T, mode="r").R.T
    stack = torch.cat([spanned, of_others @ basis, (values + of_others @ offset)[:, None]], 1)
    wanted = torch.cat([spanned.new_zeros(len(places), spanned.shape[1]), basis[places]], 1).T
    heavy, light = (torch.linalg.qr(part, mode="r").R for part in stack.tensor_split([len(soft)]))

    def under(prior: float, weight: float) -> Estimate:
        priors = wanted.new_full((len(wanted),), _ROUNDING * eps)
        priors[: spanned.shape[1]] = prior
        diagonal = torch.cat([priors, priors.new_zeros(1)]).diag()
        whole = torch.linalg.qr(torch.cat([weight * heavy, light, diagonal]), mode="r").R
        factor, seen = whole[:-1, :-1], light[:, :-1]
        root = torch.linalg.solve_triangular(factor.T, wanted, upper=False)
        hat = torch.linalg.solve_triangular(factor, seen, upper=True, left=False)
        variances, from_data = root.square().sum(0), (hat @ root).square().sum(0)
        step, dependence = offset[places] - whole[:-1, -1] @ root, (1 - from_data / variances).nan_to_num(0.0)
        return Estimate(root.T @ root / size**2, step, float(hat.square().sum()), dependence)

    grid = [(prior, weight) for prior in _PRIORS for weight in _WEIGHTS[: None if len(soft) else 1]]
    grid = [(prior, weight) for prior, weight in grid if prior > weight * eps] if is_weight.any() else []
    found = (under(*pair) for pair in grid or [(_PRIORS[0], _WEIGHTS[0])])
    return min(found, key=lambda each: float(each.dependence.sum()))


def _equilibrated(rows: Tensor, exact: Tensor, units: Tensor) -> Tensor:
    """Return a scale under which the columns have the norm 1, where each exact row has had it under `units`."""
    lengths = torch.cat([rows, _divided(exact, (exact * units).norm(dim=1, keepdim=True))]).norm(dim=0)
    return lengths.reciprocal().where(lengths > 0, units)


def _null_space(exact: Rows, scale: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return a basis of the moves that keep the rows, and the least move that meets them."""
    if not len(exact.values):
        return scale.diag(), torch.zeros_like(scale)
    lengths = (matrix := exact.jacobian * scale).norm(dim=1)
    left, singular, right = torch.linalg.svd(_divided(matrix, lengths[:, None]))
    rank = int((singular > (rounding := _ROUNDING * eps * math.sqrt(len(matrix)))).sum())
    move = -(_divided(exact.values, lengths) @ left[:, :rank] / singular[:rank]) @ right[:rank]
    basis = right[rank:].T
    return basis * (scale * (basis.norm(dim=1) > rounding))[:, None], move * scale


def _divided(values: Tensor, lengths: Tensor) -> Tensor:
    return values / lengths.where(lengths > 0, 1.0)
