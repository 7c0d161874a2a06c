"""What the user is told of a linearization: how far off each constraint is, and which one is not finite."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import ALONE, largest


def measure_violations(here: Linearization) -> dict[str, Any]:
    """Return a dict that the next read fills with the largest |c| overall, and in this rank's rows by name.

    That read raises if a value is not finite.
    """
    leaves, ranks = here.leaves, here.ranks
    found: dict[str, Any] = {}

    def receive(*values: float) -> None:
        found["violations"] = {leaf.name or "constraint": v for leaf, v in zip(leaves, values, strict=True)}
        found["violations"] |= {name or "constraint": 0.0 for name in here.constraints.bounds.named}
        found["violation"] = max(values, default=0.0)
        for leaf, value in zip(leaves, values, strict=True):
            if not math.isfinite(value):
                ranks.defer(ValueError(f"{label(leaf.name)} is not finite (NaN or inf) at the current parameters."))

    pieces = (here.c,) if len(leaves) == 1 else here.c.split_with_sizes([leaf.size for leaf in leaves])
    (ranks if ranks.size == 1 else ALONE).later([largest(piece) for piece in pieces], receive)
    if ranks.size > 1:
        (found["violation"],) = ranks.read(maxima=[here.scalar(found["violation"])])
    return found


def largest_violation(here: Linearization) -> float:
    found = measure_violations(here)
    here.ranks.read()
    return found["violation"]


@contextmanager
def explaining(here: Linearization) -> Iterator[None]:
    """Name the cause of a NaN or inf that the body meets."""
    try:
        yield
    except NotFinite:
        faulty = [b for b in here.blocks if not b.transpose(torch.ones_like(b.c)).isfinite().all()]
        if not faulty:
            raise ValueError(
                "The step is not finite (NaN or inf). Check the hessian and the preconditioner if you pass them, "
                "and rescale the loss or the constraints if they are near the limits of the dtype."
            ) from None
        raise ValueError(
            f"{label(faulty[0].function.name)} has a derivative that is not finite (NaN or inf) at the current "
            "parameters. Look for sqrt, norm, log or a division at zero."
        ) from None
