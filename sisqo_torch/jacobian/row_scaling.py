"""Factors for the rows of J, from their lengths. Damping and its radius presume rows of about unit length."""

from collections.abc import Callable

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization

RowScaling = Callable[[Tensor, Linearization], Tensor]

_REACH = 10.0  # in units of ‖x‖: a row whose gradient vanishes away from c = 0 would be blown up without bound


def each_to_unit_length(norms: Tensor, here: Linearization) -> Tensor:
    """The scale of each constraint then has no say."""
    norms = torch.maximum(norms, here.c.abs() / (_REACH * here.x.norm().clamp_min(1)))
    return torch.where(norms > torch.finfo(here.x.dtype).tiny ** 0.5, norms.reciprocal(), 1.0)


def by_one_factor(norms: Tensor, here: Linearization) -> Tensor:
    mean_square = here.ranks.total(norms.square().sum()) / here.row_count
    return torch.where(mean_square > 0, mean_square.rsqrt(), 1.0).expand_as(norms).clone()
