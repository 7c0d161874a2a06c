"""Rows drawn by their importance."""

import torch
from torch import Tensor


def systematic_sample(importance: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return `count` ascending positions, and factors that make a sum of squares over them unbiased (Madow, 1949).

    The draws are evenly spaced along the running sum, so their number is fixed and they form no clusters. An
    important position is drawn once, and seldom twice.
    """
    draws = torch.arange(count, device=importance.device)
    if count == len(importance):
        return draws, torch.ones_like(importance)
    chances = importance
    for _ in range(3):  # what is cut off at 1 goes to the others
        chances = (chances * (count / chances.sum())).clamp_max_(1)
    # In fixed point, since CUDA adds floats up in an order that varies, and the sample would vary with it.
    marks = (chances * 2.0**36).long().cumsum(0)
    spacing = marks[-1] // count
    offset = (torch.empty_like(chances[0]).uniform_(generator=generator) * spacing).long()
    chosen = torch.searchsorted(marks, draws.mul_(spacing).add_(offset)).clamp_(0, len(marks) - 1)
    return chosen, (spacing * 2.0**-36 / chances[chosen]).sqrt_()
