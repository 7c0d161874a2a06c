"""`Bounds`, laid over the flat vector."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.declarations import Bounds
from sisqo_torch.constraints.limits import Limits, Snapshot, spread
from sisqo_torch.constraints.structure import label
from sisqo_torch.flat import Box, FlatParameters
from sisqo_torch.ranks import widest_dtype


class BoundSet:
    """All the `Bounds` among the constraints, by name."""

    def __init__(self, named: dict[str, Bounds]) -> None:
        self.named = named
        self._snapshot, self._version = Snapshot(list(named.values())), 1

    def notice_changes(self) -> None:
        """Limits that are tensors take a read."""
        if self.named and not self._snapshot.is_current():
            self._snapshot, self._version = Snapshot(list(self.named.values())), self._version + 1

    def confine(self, flat: FlatParameters, owned: Sequence[Tensor]) -> None:
        """Give `flat` its box. `owned` includes frozen parameters, which are left where they are."""
        if not self.named or flat.box_version == self._version:
            return
        found = self._by_tensor({id(tensor) for tensor in owned})
        pieces, first = [], 0
        for tensor, size in zip(flat.tensors, flat.sizes, strict=True):
            if limits := found.get(id(tensor)):
                pieces.append((torch.arange(first, first + size, device=flat.device), *limits))
            first += size
        if pieces:
            index, lower, upper = (torch.cat(column) for column in zip(*pieces, strict=True))
            flat.box = Box(index, lower.to(flat.dtype), upper.to(flat.dtype))
        flat.box_version = self._version

    def _by_tensor(self, owned: set[int]) -> dict[int, Limits]:
        found: dict[int, Limits] = {}
        for name, bounds in self.named.items():
            for tensor in bounds.params:
                if id(tensor) not in owned:
                    raise ValueError(
                        f"{label(name)} bounds a tensor of shape {tuple(tensor.shape)} that is not among the "
                        "optimizer's parameters. Pass the parameter itself, or limit a slice or a function of it with "
                        "Constraint(fn, lower=..., upper=...)."
                    )
                limits = _representable(bounds, tensor, name)
                if earlier := found.get(id(tensor)):
                    limits = Limits(limits.lower.maximum(earlier.lower), limits.upper.minimum(earlier.upper))
                    if (limits.lower > limits.upper).any():
                        raise ValueError(f"{label(name)} contradicts other Bounds: together, lower is above upper.")
                found[id(tensor)] = limits
        return found

    def multipliers(self, flat: FlatParameters, joined: Tensor | None) -> dict[str, Any]:
        """Share out the box's multipliers. Each goes to the first `Bounds` that has the limit behind it."""
        left: dict[int, Sequence[Tensor]] = {}
        if (box := flat.box) is not None and joined is not None and joined.shape == box.places.shape:
            zero = box.lower.new_zeros(flat.size)
            columns = [zero.index_copy(0, box.places, z.to(zero)).split(flat.sizes) for z in (joined, *box[1:])]
            left = {id(tensor): pieces for tensor, *pieces in zip(flat.tensors, *columns, strict=True)}

        def share(name: str, tensor: Tensor) -> Tensor:
            if id(tensor) not in left:
                return torch.zeros_like(tensor)
            (z, lower, upper), own = left[id(tensor)], _representable(self.named[name], tensor, name)
            taken = z * torch.where(z > 0, own.upper == upper, own.lower == lower)
            z -= taken
            return taken.view(tensor.shape)

        shares = {name: [share(name, tensor) for tensor in bounds.params] for name, bounds in self.named.items()}
        return {name: found[0] if self.named[name].is_single else found for name, found in shares.items()}


def _representable(bounds: Bounds, tensor: Tensor, name: str) -> Limits:
    """Round inwards to the tensor's dtype, so that the limits hold as they were given."""
    laid_out = partial(spread, shape=tensor.shape, like=tensor.detach(), owner=label(name))
    lower, upper = bounds.limits()
    nearest = Limits(*(laid_out(rounded(limit, tensor.dtype, 0)) for limit in (lower, upper)))
    inward = Limits(laid_out(rounded(lower, tensor.dtype, 1)), laid_out(rounded(upper, tensor.dtype, -1)))
    return Limits(*(torch.where(inward.lower > inward.upper, *pair) for pair in zip(nearest, inward, strict=True)))


def rounded(limit: float | Tensor, dtype: torch.dtype, side: int) -> float | Tensor:
    """Round up (1), down (−1) or to the nearest (0). A tensor stays on its device, and a number stays a number."""
    given = limit if isinstance(limit, Tensor) else torch.tensor(limit, dtype=torch.float64, device="cpu")
    given = given if given.is_floating_point() else given.to(widest_dtype(given.device))
    nearest = given.to(dtype)
    short = side * (nearest - given) < 0
    result = torch.where(short, nearest.nextafter(torch.full_like(nearest, side * torch.inf)), nearest)
    return result if isinstance(limit, Tensor) else result.item()
