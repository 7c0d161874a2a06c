"""Adam's running means, taken of the Lagrangian gradient g + Jᵀy."""

import math

import torch
from torch import Tensor

from sisqo_torch.optim.groups import Groups
from sisqo_torch.optim.state import Moments

_FLOOR = 0.2  # of the mean denominator
_ENERGY_RATE = 0.05


def _betas(groups: Groups, owner: int) -> tuple[float, float]:
    beta1, beta2 = groups.param_groups[owner]["betas"]
    return float(beta1), float(beta2)


def updated_moments(moments: Moments | None, gradient: Tensor, groups: Groups, steps: int) -> tuple[Moments, Tensor]:
    """Return new moments, and the first one corrected for its bias."""
    if moments is None:
        moments = Moments(torch.zeros_like(gradient), torch.zeros_like(gradient), (0,) * len(groups.owners))
    pieces = []
    for span, owner, birth in groups.spans(moments.births):
        (beta1, beta2), part = _betas(groups, owner), gradient[span]
        first = moments.first[span].lerp(part, 1 - beta1)
        pieces.append(
            (first, moments.second[span].lerp(part * part, 1 - beta2), first / (1 - beta1 ** (steps - birth)))
        )
    first, second, mean = pieces[0] if len(pieces) == 1 else map(torch.cat, zip(*pieces, strict=True))
    return moments._replace(first=first, second=second), mean


def denominator(moments: Moments, groups: Groups, steps: int, floored: bool) -> Tensor:
    """Adam's denominator. The floor keeps a parameter that the loss ignores from absorbing the whole normal step."""
    diagonal = moments.second.sqrt()
    for span, owner, birth in groups.spans(moments.births):
        bias = 1 - _betas(groups, owner)[1] ** max(steps - birth, 1)
        diagonal[span].div_(math.sqrt(bias)).add_(float(groups.param_groups[owner]["eps"]))
    if floored:
        diagonal.add_(diagonal.mean(), alpha=_FLOOR)
    return diagonal.clamp_min_(torch.finfo(diagonal.dtype).tiny ** 0.5)


def projected(moments: Moments, gradient: Tensor, pull: Tensor, scale: Tensor, groups: Groups, steps: int) -> Moments:
    """Account for the dual step, whose Jᵀδ is `pull`. That and `gradient` are in the variables of `scale`.

    The momentum is restated for the new multipliers, in place. It was projected before this step's gradient joined
    it, so the pull is that gradient's doing, and gives its projection without another solve.
    """
    force = (pull / scale).nan_to_num_(0.0, 0.0, 0.0)  # a group at lr = 0 has scale 0
    for span, owner, birth in groups.spans(moments.births):
        beta1 = _betas(groups, owner)[0]
        weight = 1 - beta1 ** (steps - birth)
        moments.first[span].add_(force[span], alpha=weight)
        gradient[span].add_(pull[span], alpha=weight / (1 - beta1))
    energy = torch.dot(gradient, gradient)
    if any(ratio != 1 for ratio in groups.ratios):  # undo the groups' rates, on average
        energy /= sum(groups.ratios[owner] * (s.stop - s.start) for s, owner, _ in groups.spans()) / len(gradient)
    return moments._replace(energy=energy if moments.energy is None else moments.energy.lerp(energy, _ENERGY_RATE))
