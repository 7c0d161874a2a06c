"""Checks that the processes of a distributed run are solving the same problem."""

import inspect
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch import internals
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.ranks import Ranks, widest_dtype

_REMEDIES = {
    "parameters": "Wrap the model in DistributedDataParallel.",
    "constraints": 'Give every rank the same points, or pass distributed="sharded" if each holds its own.',
    "gradients": "Average them before step(), as DistributedDataParallel does.",
}
_ROUNDINGS = 100  # by which ranks may differ, since kernels on accelerators need not round alike


def refuse_partitioning() -> None:
    """Raise if the optimizer is being built on one rank's part of the parameters, which nothing else gives away."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        builder = frame.f_locals.get("self") if frame.f_code.co_name == internals.ZERO_BUILDS_ITS_OPTIMIZER_IN else None
        if getattr(builder, "world_size", 1) > 1:
            raise ValueError(
                "ZeroRedundancyOptimizer is not supported: it gives each rank a part of the parameters, and the "
                "constraints tie them all together. Give every rank all of them, under DistributedDataParallel."
            )


def check_agreement(linearization: Linearization, gradient: Tensor | None) -> None:
    """Raise on every rank unless all hold the same parameters, gradient and, if not sharded, constraints."""
    ranks = linearization.ranks
    if ranks.size == 1:
        return
    vectors = {"parameters": linearization.x}
    if not ranks.sharded:
        vectors["constraints"] = linearization.values
    if gradient is not None:
        vectors["gradients"] = gradient
    spreads = dict(zip(vectors, _spreads(list(vectors.values()), ranks), strict=True))
    eps = torch.finfo(linearization.x.dtype).eps
    for name, spread in spreads.items():
        # Near a solution c is little but the rounding of larger terms, for whose size the parameters stand in.
        size = spread.norm + (spreads["parameters"].norm if name == "constraints" else 0.0)
        apart = spread.value_gap > _ROUNDINGS * eps * size
        if apart and name == "constraints" and not spread.length_gap:  # the terms may be larger still
            apart = linearization.differs_from(ranks.share(linearization.values.clone()))
        if spread.length_gap or apart:
            raise ValueError(
                f"The {name} differ between ranks. {_REMEDIES[name]} "
                'If the ranks train separate models, pass distributed="off".'
            )


class _Spread(NamedTuple):
    """How one vector varies over the ranks."""

    norm: float
    length_gap: float
    value_gap: float  # of the order of the largest distance between two ranks' copies


def _spreads(vectors: list[Tensor], ranks: Ranks) -> list[_Spread]:
    """Compare lengths, norms, and a projection that depends on the order of the entries, in one collective."""
    like = vectors[0]
    weights = torch.arange(1, 1 + max(map(len, vectors)), dtype=like.dtype, device=like.device).sin_()
    marks = []
    for vector in vectors:
        length = vector.new_full((), len(vector), dtype=widest_dtype(like.device))
        marks += [length, vector.norm(), torch.dot(vector, weights[: len(vector)])]
    extremes = ranks.read(maxima=[*marks, *(-mark for mark in marks)])
    highest, negated_lowest = extremes[: len(marks)], extremes[len(marks) :]
    gaps = [high + negated for high, negated in zip(highest, negated_lowest, strict=True)]
    return [_Spread(highest[i + 1], gaps[i], max(gaps[i + 1], gaps[i + 2])) for i in range(0, len(marks), 3)]
