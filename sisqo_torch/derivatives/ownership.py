"""Which rows of c each point of each layer feeds, found from backward passes alone.

Rows that share no point have one colour. A pass with ones on a colour then gives, at each point, the cotangent of a
single row. Scaling that row's entry by a power of two scales this cotangent exactly, which tells the rows apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Sizes = Callable[[Tensor], Tensor]  # w ↦ the size of the cotangent at every point of every layer

_POWERS = 64  # distinct factors in one pass; 2⁶³ leaves float32 room for the derivative itself
_STRIDES = (1, 2, 3, 5, 7, 11)  # rows i and j share a class only if the stride divides i − j
_TOLERANCE = 1e-4  # exact but for underflow, and for sums that an accelerator may take in any order


class Colour(NamedTuple):
    mask: Tensor  # 1 on its rows
    owners: Tensor  # for each point the row that it feeds, or −1


def random_powers(like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator(like.device).manual_seed(seed)
    return torch.randint(_POWERS, like.shape, generator=generator, device=like.device).to(like.dtype).exp2_()


def misfits(plain: Tensor, scaled: Tensor, owners: Tensor, factors: Tensor) -> Tensor:
    """Mark the points whose cotangent did not scale by the factor of their owner."""
    expected = torch.where(owners >= 0, plain * factors[owners], 0.0)
    return ~((scaled - expected).abs_() <= _TOLERANCE * expected + _negligible(plain) * 2.0**_POWERS)


def _negligible(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny * 2.0**10


def find_colours(sizes: Sizes, like: Tensor, seed: int, most: int) -> list[Colour] | None:
    """Return `None` if the rows are coupled, so that more than `most` colours would be needed."""
    rows = torch.arange(len(like), device=like.device)
    unresolved: Tensor | None = None
    pairs = []
    for stride in _STRIDES:
        shared: Tensor | None = None
        for start in range(min(stride, len(like))):
            owners, conflicts = _decode(sizes, like, rows % stride == start, rows // stride, seed)
            owners = torch.where(owners >= 0, owners * stride + start, -1)
            points = ((owners >= 0) & ~conflicts).nonzero()[:, 0]
            pairs.append(torch.stack([points, owners[points]]))
            shared = conflicts if shared is None else shared | conflicts
            if unresolved is not None and not (unresolved & ~shared).any():
                break
        assert shared is not None
        unresolved = shared if unresolved is None else unresolved & shared
        if not unresolved.any():
            return _coloured(torch.cat(pairs, 1), len(unresolved), like, most)
    return None


def _decode(sizes: Sizes, like: Tensor, chosen: Tensor, numbers: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Return each point's owner among the chosen rows, by its number, and the points that have several."""
    mask, count = chosen.to(like.dtype), int(numbers[chosen].max()) + 1
    plain = sizes(mask)
    owners, place = torch.zeros_like(plain, dtype=torch.long), 1
    passes = []
    while place < count:
        factors = (numbers // place % _POWERS).to(like.dtype).exp2_()
        passes.append((sizes(mask * factors), factors))
        owners += (passes[-1][0] / plain).log2_().nan_to_num_(0.0, 0.0, 0.0).round_().long() * place
        place *= _POWERS
    owners = torch.where(plain > _negligible(plain), owners.clamp_(0, count - 1), -1)
    # A row of small scale hides behind a large one unless its factor is far greater, so try both ways round.
    powers = random_powers(like, seed)
    passes += [(sizes(mask * factors), factors) for factors in (powers, 2.0 ** (_POWERS - 1) / powers)]
    return owners, torch.stack([misfits(plain, scaled, owners, factors[chosen]) for scaled, factors in passes]).any(0)


def _coloured(pairs: Tensor, point_count: int, like: Tensor, most: int) -> list[Colour] | None:
    """Colour the rows greedily. `pairs` holds a point and a row that it feeds in each column."""
    m = len(like)
    keys = (pairs[0] * m + pairs[1]).unique()
    points, rows = keys // m, keys % m
    edges = [torch.zeros(0, dtype=torch.long, device=like.device)]
    while (same := points[len(edges) :] == points[: -len(edges)]).any():
        edges.append((rows[len(edges) :] * m + rows[: -len(edges)])[same])
    earlier: dict[int, list[int]] = {}
    for edge in torch.cat(edges).unique().tolist():
        earlier.setdefault(edge // m, []).append(edge % m)
    numbers = [0] * m
    for row, neighbours in earlier.items():
        numbers[row] = min(set(range(len(neighbours) + 1)) - {numbers[other] for other in neighbours})
    if max(numbers) >= most:
        return None
    colours, assigned = [], torch.tensor(numbers, device=like.device)
    for number in range(max(numbers) + 1):
        owners, at_point = points.new_full((point_count,), -1), assigned[rows] == number
        owners[points[at_point]] = rows[at_point]
        colours.append(Colour((assigned == number).to(like.dtype), owners))
    return colours
