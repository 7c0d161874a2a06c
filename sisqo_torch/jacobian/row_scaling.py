"""Factors for the rows of J, from their lengths. The damping and the trust radius presume rows of about unit length."""

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization

_REACH = 10.0  # in units of ‖x‖: a row whose gradient vanishes away from c = 0 would be blown up without bound
_MOST_LENGTH = 10.0  # over the median row's; boundary values converge fastest at 3 to 30 times an equation's weight


def each_to_unit_length(norms: Tensor, linearization: Linearization, x: Tensor) -> Tensor:
    """The scale of each constraint then has no say. `x` is in the parameters' units."""
    norms = torch.maximum(norms, linearization.c.abs() / (_REACH * x.norm().clamp_min(1)))
    return torch.where(norms > torch.finfo(x.dtype).tiny ** 0.5, norms.reciprocal(), 1.0)


def by_one_factor(norms: Tensor, linearization: Linearization) -> Tensor:
    mean_square = linearization.ranks.total(norms.square().sum()) / linearization.row_count
    return torch.where(mean_square > 0, mean_square.rsqrt(), 1.0)


def near_the_median(norms: Tensor, scale: Tensor, linearization: Linearization) -> Tensor:
    """Lengthen the short rows to the median, and let the long ones keep their lead, up to a limit.

    Of very many rows most are an equation's. At equal length they outweigh its few boundary values, which are longer.
    """
    scale = scale * (linearization.ranks.stacked(scale).median() / scale).clamp_(1, _MOST_LENGTH)
    return scale * by_one_factor(norms * scale, linearization)


def halfway(norms: Tensor, scale: Tensor, first: Tensor | None, linearization: Linearization) -> tuple[Tensor, Tensor]:
    """Follow the rows' lengths halfway, in logarithm, from their `first` values. Return the scale and those values.

    A network otherwise escapes a constraint by making its row long, with a sharp jump between two points. Redrawn
    rows keep the first lengths of their places, since an untrained network is about as steep at any point.
    """
    known = norms > torch.finfo(linearization.x.dtype).tiny ** 0.5
    lengths = known / scale
    first = lengths if first is None else torch.where(first > 0, first, lengths)
    scale = torch.where(known, (scale / first).sqrt_(), scale)
    return scale * by_one_factor(norms * scale, linearization), first
