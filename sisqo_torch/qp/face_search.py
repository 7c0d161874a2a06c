"""Goes from face to face, until the solution on one is that of the quadratic program with limits.

A row or bounded variable leaves the face if its multiplier has the wrong sign, and joins it if the direction crosses
its limit. All do so at once, which mostly takes two or three solves from the last step's face. That can cycle, so once
it stops gaining, the dual method of Lawson and Hanson takes over, which cannot.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.ranks import Ranks, largest

_PATIENCE = 2  # solves in a row that may fail to lower the error


class Found(NamedTuple):
    """The solution on one face."""

    sides: Tensor  # as in `Face`
    duals: Tensor  # the multipliers times t and their sides, so the right sign is positive
    leaving: Tensor
    crossing: Tensor  # how far the direction goes past a limit that is not on the face
    any_leaving: bool
    error: float  # the sum of squares of those, and of the moves that the wrong signs stand for


Solve = Callable[[Tensor], Found]


def best_face(solve: Solve, sides: Tensor, most_solves: int, ranks: Ranks) -> Found:
    """Return the solution, or else the least wrong of the faces met. The last one can ask for a step of any length."""
    faces = islice(_faces(solve, sides, ranks), most_solves)
    best = next(faces)
    while best.error and (found := next(faces, None)) is not None:
        best = found if found.error < best.error else best
    return best


def without_worst(found: Found, ranks: Ranks) -> Tensor:
    """Return the sides less the one whose multiplier is most wrong."""
    return found.sides.masked_fill(found.leaving & _is_largest(found.duals * found.leaving, ranks), 0)


def _faces(solve: Solve, sides: Tensor, ranks: Ranks) -> Iterator[Found]:
    yield (best := solve(sides))
    found, patience = best, _PATIENCE
    while patience >= 0:
        yield (found := solve(found.sides.masked_fill(found.leaving, 0) + found.crossing.sign()))
        best, patience = (found, _PATIENCE) if found.error < best.error else (best, patience - 1)
    yield from _one_by_one(solve, best, ranks)


def _one_by_one(solve: Solve, found: Found, ranks: Ranks) -> Iterator[Found]:
    """Neighbouring points are crossed together, but few of them are needed, and the rest would take a solve each."""
    duals = torch.zeros_like(found.duals)  # so all wrong signs leave together, until none is left
    while True:
        if found.any_leaving:  # go from multipliers of the right sign towards these, as far as keeps them so
            reach = torch.where(found.leaving, duals / (duals - found.duals), 1.0)
            share = -ranks.highest(-torch.cat([reach, reach.new_ones(1)]).min())
            first = found.leaving & (reach <= share)
            sides, duals = found.sides.masked_fill(first, 0), duals.lerp(found.duals, share).clamp_min_(0) * ~first
        else:
            sides = found.sides + found.crossing.sign() * _is_largest(found.crossing, ranks)
            duals = found.duals.clamp_min(0)
        yield (found := solve(sides))


def _is_largest(values: Tensor, ranks: Ranks) -> Tensor:
    return values.abs() >= ranks.highest(largest(values))
