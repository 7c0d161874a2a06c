"""`Bounds`, kept tensor by tensor."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.bounds import rounded
from sisqo_torch.constraints.declarations import Bounds
from sisqo_torch.constraints.structure import label


class Boxes:
    """The bounds as they stand at one step, on those of `parameters` that have any."""

    def __init__(self, named: Mapping[str, Bounds], parameters: Sequence[Tensor]) -> None:
        chosen = {id(parameter) for parameter in parameters} if named else set()
        self.items = [
            (name, tensor, _side(bounds.lower, tensor, 1, name), _side(bounds.upper, tensor, -1, name))
            for name, bounds in named.items()
            for tensor in bounds.params
            if id(tensor) in chosen
        ]

    def clamp(self) -> None:
        for _, tensor, lower, upper in self.items:
            space.local(tensor).clamp_min_(lower).clamp_max_(upper)

    def blocked(self, parameter: Tensor, gradient: Tensor) -> Tensor:
        """Mark the entries at which a step against `gradient` would leave the bounds."""
        x, slope = space.local(parameter), space.local(gradient)
        marks = torch.zeros_like(x, dtype=torch.bool)
        for _, tensor, lower, upper in self.items:
            if tensor is parameter:
                marks |= ((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0))
        return marks

    def freed(self, parameters: space.Vector, vector: space.Vector) -> list[Tensor]:
        """Return a gradient without its blocked entries."""
        found, bounded = list(vector), {id(tensor) for _, tensor, _, _ in self.items}
        for index, parameter in enumerate(parameters):
            if id(parameter) in bounded:
                found[index] = part = found[index].clone()
                space.local(part).masked_fill_(self.blocked(parameter, part), 0)
        return found


def _side(limit: float | Tensor | None, tensor: Tensor, inwards: int, name: str) -> float | Tensor:
    if limit is None:
        return -inwards * torch.inf
    if isinstance(limit, Tensor) and space.is_sharded(tensor):
        raise TypeError(f"{label(name)} bounds a sharded parameter, so its limits must be numbers.")
    found = rounded(limit, tensor.dtype, inwards)
    return found.to(tensor.device) if isinstance(found, Tensor) else found
