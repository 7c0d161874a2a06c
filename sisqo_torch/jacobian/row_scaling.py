"""Factors for the rows of J, from their lengths. Damping and its radius presume rows of about unit length."""

from collections.abc import Callable

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.state import Kept, Part

RowScaling = Callable[[Tensor, Linearization], Tensor]

_REACH = 10.0  # in units of ‖x‖: a row whose gradient vanishes away from c = 0 would be blown up without bound
_MOST_LENGTH = 10.0  # over the median row's; boundary values converge fastest at 3 to 30 times an equation's weight


def each_to_unit_length(norms: Tensor, here: Linearization) -> Tensor:
    """The scale of each constraint then has no say."""
    norms = torch.maximum(norms, here.c.abs() / (_REACH * here.x_in_units.norm().clamp_min(1)))
    return torch.where(norms > torch.finfo(here.x.dtype).tiny ** 0.5, norms.reciprocal(), 1.0)


def by_one_factor(norms: Tensor, here: Linearization) -> Tensor:
    mean_square = here.ranks.total(norms.square().sum()) / here.row_count
    return torch.where(mean_square > 0, mean_square.rsqrt(), 1.0).expand_as(norms).clone()


def near_the_median(norms: Tensor, here: Linearization) -> Tensor:
    """Lengthen the short rows to the median, and let the long ones keep their lead, up to a limit.

    Of very many rows most are an equation's. At equal length they outweigh its few boundary values, which are longer.
    """
    scale, (first, count) = each_to_unit_length(norms, here), here.ranks.place(len(norms))
    scales = scale.new_zeros(count)
    scales[first : first + len(scale)] = scale
    scale = scale * (here.ranks.total(scales).median() / scale).clamp_(1, _MOST_LENGTH)
    return scale * by_one_factor(norms * scale, here)


class Halfway(Part):
    """Follows the rows' lengths halfway, in logarithm, from their first values.

    A network otherwise escapes a constraint by making its row long, with a sharp jump between two points. Redrawn
    rows keep the first lengths of their places, since an untrained network is about as steep at any point.
    """

    first = Kept[Tensor | None]("first_row_lengths", None, "rows", "parameters", "dtype", "route")

    def __call__(self, norms: Tensor, here: Linearization) -> Tensor:
        scale = each_to_unit_length(norms, here)
        known = norms > torch.finfo(here.x.dtype).tiny ** 0.5
        lengths = torch.where(known, scale.reciprocal(), 0.0)
        self.first = first = lengths if self.first is None else torch.where(self.first > 0, self.first, lengths)
        scale = torch.where(known, scale.sqrt() * first.rsqrt(), scale)
        return scale * by_one_factor(norms * scale, here)
