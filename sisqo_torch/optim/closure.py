"""The user's closure: run once for the gradient, and again at trial points if curvature is to be measured."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.isolation import ModuleShield, RandomState
from sisqo_torch.constraints.linearization import Linearization


class Closure:
    def __init__(self, function: Callable[[], Any] | None, device: torch.device, replayable: bool) -> None:
        self._function = function
        if replayable:
            self._random = RandomState(device)
            self._shield = ModuleShield(mute_ddp=False)
            kind = device.type
            self._autocast = (kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind))

    def run(self) -> Any:
        with torch.enable_grad():
            return None if self._function is None else self._function()

    def gradient_at(self, point: Tensor, linearization: Linearization) -> Tensor:
        """Run again at `point` as the first run went: same random draws, same autocast. Leaves no trace."""
        flat = linearization.flat
        held = [tensor.grad for tensor in flat.tensors]
        try:
            for tensor in flat.tensors:
                tensor.grad = None
            with (
                linearization.ranks.together(),
                flat.visiting(point, linearization.x),
                self._random.replayed(),
                self._shield(),
                torch.autocast(*self._autocast),
            ):
                self.run()
            return flat.gradient()
        finally:
            for tensor, grad in zip(flat.tensors, held, strict=True):
                tensor.grad = grad
