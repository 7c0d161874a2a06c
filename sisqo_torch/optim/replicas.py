"""Joins the processes of a distributed run, and checks that they are solving the same problem."""

from typing import Literal

import torch
import torch.distributed as dist
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.ranks import ALONE, ProcessGroupRanks, Ranks

Distribution = Literal["replicated", "sharded", "off"]


def connect(distribution: Distribution, group: "dist.ProcessGroup | None", device: torch.device) -> Ranks:
    if distribution == "off" or not (dist.is_available() and dist.is_initialized()) or dist.get_world_size(group) == 1:
        return ALONE
    return ProcessGroupRanks(group, distribution == "sharded", device)


def check_agreement(linearization: Linearization, gradient: Tensor | None) -> None:
    """Raise on every rank unless all hold the same parameters, gradient and, if not sharded, constraints."""
    ranks = linearization.ranks
    if ranks.size == 1:
        return
    off = 'If the ranks train separate models, pass distributed="off".'
    vectors = {
        f"The parameters differ between ranks. Wrap the model in DistributedDataParallel. {off}": linearization.x
    }
    if not ranks.sharded:
        remedy = 'Give every rank the same points, or pass distributed="sharded" if each holds its own.'
        vectors[f"The constraints differ between ranks. {remedy} {off}"] = linearization.c
    if gradient is not None:
        remedy = "Average them before step(), as DistributedDataParallel does."
        vectors[f"The gradients differ between ranks. {remedy} {off}"] = gradient
    marks = torch.cat([_fingerprint(vector) for vector in vectors.values()])
    extremes = ranks.read(maxima=[*marks, *-marks])
    highest, spread = extremes[: len(marks)], [a + b for a, b in zip(extremes, extremes[len(marks) :], strict=False)]
    for index, message in enumerate(vectors):
        length_gap, *gaps = spread[3 * index : 3 * index + 3]
        # Kernels on accelerators need not round alike, and c may consist of little but rounding.
        slack = (
            100 * linearization.eps * (highest[3 * index + 1] + (highest[1] if index == 1 and not ranks.sharded else 0))
        )
        if length_gap or max(gaps) > min(slack, 0.1 * highest[3 * index + 1] + slack / 10):
            raise ValueError(message)


def _fingerprint(vector: Tensor) -> Tensor:
    """The length, the norm, and a projection that depends on the order of the entries."""
    weights = torch.linspace(-1, 2, len(vector), dtype=vector.dtype, device=vector.device).mul_(40).sin_()
    projection = torch.dot(vector, weights) / max(len(vector), 1) ** 0.5
    return torch.stack([vector.new_full((), len(vector)), vector.norm(), projection])
