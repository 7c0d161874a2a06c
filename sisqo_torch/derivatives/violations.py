"""What the user is told of a linearization: how far off each constraint is, and which one is not finite."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import ALONE, largest


class Violations:
    """The largest |c| overall, and in this rank's rows by name. The next read raises if a value is not finite."""

    def __init__(self, linearization: Linearization) -> None:
        self._linearization, leaves, ranks = linearization, linearization.leaves, linearization.ranks
        pieces = (
            (linearization.c,) if len(leaves) == 1 else linearization.c.split_with_sizes([leaf.size for leaf in leaves])
        )
        # Shards may have different tensors, so each reads its own.
        own = ALONE if ranks.sharded else ranks
        self._by_leaf = own.request(maxima=[largest(piece) for piece in pieces], check=self._check)
        self._overall = ranks.request(maxima=[largest(linearization.c)]) if ranks.sharded else self._by_leaf

    def _check(self, *values: float) -> None:
        for leaf, value in zip(self._linearization.leaves, values, strict=True):
            if not math.isfinite(value):
                error = ValueError(f"{label(leaf.name)} is not finite (NaN or inf) at the current parameters.")
                (self._linearization.ranks if self._linearization.ranks.sharded else ALONE).defer(error)

    @property
    def largest(self) -> float:
        return max(self._overall.values, default=0.0)

    @property
    def by_name(self) -> dict[str, float]:
        names = (leaf.name or "constraint" for leaf in self._linearization.leaves)
        found = dict(zip(names, self._by_leaf.values, strict=True))
        return found | {name or "constraint": 0.0 for name in self._linearization.constraints.bounds.named}


@contextmanager
def explaining(linearization: Linearization) -> Iterator[None]:
    """Name the cause of a NaN or inf that the body meets."""
    try:
        yield
    except NotFinite:
        faulty = [b for b in linearization.blocks if not b.transpose(torch.ones_like(b.c)).isfinite().all()]
        if not faulty:
            raise ValueError(
                "The step is not finite (NaN or inf). Check the hessian and the preconditioner if you pass them, "
                "and rescale the loss or the constraints if they are near the limits of the dtype."
            ) from None
        raise ValueError(
            f"{label(faulty[0].function.name)} has a derivative that is not finite (NaN or inf) at the current "
            "parameters. Look for sqrt, norm, log or a division at zero."
        ) from None
