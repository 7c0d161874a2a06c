"""`Bounds`, laid over the flat vector."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.declarations import Bounds
from sisqo_torch.constraints.limits import Limits, spread
from sisqo_torch.constraints.structure import label
from sisqo_torch.flat import Box, FlatParameters


class BoundSet:
    """All the `Bounds` among the constraints, by name."""

    def __init__(self, named: dict[str, Bounds]) -> None:
        self.named = named
        self._numbers: list[Any] | None = None  # the limits behind the last box, unless some were tensors

    def confine(self, flat: FlatParameters, owned: Sequence[Tensor]) -> None:
        """Give `flat` its box. `owned` includes frozen parameters, which are left where they are."""
        numbers = [limit for bounds in self.named.values() for limit in (bounds.lower, bounds.upper)]
        fixed = not any(isinstance(limit, Tensor) for limit in numbers)
        if not self.named or (flat.box is not None and fixed and numbers == self._numbers):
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
        self._numbers = numbers if fixed else None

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
    wide = torch.empty(0, dtype=torch.float64, device="cpu")
    given = [torch.as_tensor(limit, dtype=wide.dtype, device=wide.device) for limit in bounds.limits()]
    lower, upper = nearest = [limit.to(tensor.dtype) for limit in given]
    lower = torch.where(lower.to(wide) < given[0], lower.nextafter(torch.full_like(lower, torch.inf)), lower)
    upper = torch.where(upper.to(wide) > given[1], upper.nextafter(torch.full_like(upper, -torch.inf)), upper)
    inward = [torch.where(lower > upper, *pair) for pair in zip(nearest, (lower, upper), strict=True)]
    return Limits(*(spread(limit, tensor.shape, tensor.detach(), label(name)) for limit in inward))
