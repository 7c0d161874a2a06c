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

from sisqo_torch.ranks import Ranks, Reading, largest

_PATIENCE = 2  # solves in a row that may fail to lower the error


class Found(NamedTuple):
    """The solution on one face."""

    sides: Tensor  # as in `Face`
    duals: Tensor  # the multipliers times t and their sides, so the right sign is positive
    leaving: Tensor
    crossing: Tensor  # how far the direction goes past a limit that is not on the face
    squares: Reading  # the sums of squares of the moves that the wrong signs stand for, and of `crossing`

    @property
    def error(self) -> float:
        return sum(self.squares.values)


Solve = Callable[[Tensor], Found]


def best_face(solve: Solve, sides: Tensor, most_solves: int, is_cheap: bool, ranks: Ranks) -> Found:
    """Return the solution, or else the least wrong of the faces met. The last one can ask for a step of any length.

    If a solve `is_cheap`, their number between two reads doubles. Those past the solution only repeat it.
    """
    best, left, count, patience = solve(sides), most_solves - 1, 1, _PATIENCE
    faces = hasty = _all_at_once(solve, best)
    while best.error and left > 0:
        for found in list(islice(faces, min(count, left))):
            gains = found.error < best.error or not found.error
            best, patience = (found, _PATIENCE) if gains else (best, patience - 1)
        left, count = left - count, count * (1 + is_cheap)
        faces = _one_by_one(solve, best, ranks) if patience < 0 and faces is hasty else faces
    return best


def without_worst(found: Found, ranks: Ranks) -> Tensor:
    """Return the sides less the one whose multiplier is most wrong."""
    return found.sides.masked_fill(found.leaving & _is_largest(found.duals * found.leaving, ranks), 0)


def _all_at_once(solve: Solve, found: Found) -> Iterator[Found]:
    while True:
        yield (found := solve(found.sides.masked_fill(found.leaving, 0) + found.crossing.sign()))


def _one_by_one(solve: Solve, found: Found, ranks: Ranks) -> Iterator[Found]:
    """Neighbouring points are crossed together, but few of them are needed, and the rest would take a solve each."""
    duals = torch.zeros_like(found.duals)  # so all wrong signs leave together, until none is left
    while True:
        # Go from multipliers of the right sign towards these, as far as keeps them so. If that is all the way, add one.
        reach = torch.where(found.leaving, duals / (duals - found.duals), 1.0)
        share = -ranks.highest(-torch.cat([reach, reach.new_ones(1)]).min())
        first, any_leaving = found.leaving & (reach <= share), ranks.highest(found.leaving.any().to(share))
        joining = found.crossing.sign() * _is_largest(found.crossing, ranks) * (1 - any_leaving)
        duals = duals.lerp(found.duals, share).clamp_min_(0) * ~first
        yield (found := solve(found.sides.masked_fill(first, 0) + joining))


def _is_largest(values: Tensor, ranks: Ranks) -> Tensor:
    return values.abs() >= ranks.highest(largest(values))
