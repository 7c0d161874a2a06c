"""Factors that give the rows of J about unit length, so that the scale of each constraint has no say."""

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.options import Options

_REACH = 10.0  # the furthest, in units of ‖x‖, that a scaled row may put its zero


def row_scale(
    norms: Tensor, first_norms: Tensor | None, linearization: Linearization, options: Options, steady: bool
) -> tuple[Tensor | None, Tensor | None]:
    """Return the factors, and the rows' first lengths to pass in next time.

    `steady` follows the lengths only halfway, in logarithm, from their first values. A network can otherwise
    escape a constraint by making its row long, and saturated units blow their rows up.
    """
    if not options.row_scaling:
        return _uniform(norms, linearization).expand_as(norms).clone() if options.damping else None, None
    # A row whose gradient vanishes away from c = 0 would be blown up without bound.
    norms = torch.maximum(norms, linearization.c.abs() / (_REACH * linearization.x.norm().clamp_min(1)))
    least = torch.finfo(linearization.x.dtype).tiny ** 0.5
    if not steady:
        return torch.where(norms > least, norms.reciprocal(), 1.0), None
    first = norms if first_norms is None else torch.where(first_norms > least, first_norms, norms)
    scale = torch.where(norms > least, norms.rsqrt() * first.rsqrt(), 1.0)
    return scale * _uniform(norms * scale, linearization), first


def _uniform(norms: Tensor, linearization: Linearization) -> Tensor:
    mean_square = linearization.ranks.total(norms.square().sum()) / linearization.row_count
    return torch.where(mean_square > 0, mean_square.rsqrt(), 1.0)
