"""The user's closure: run once for the gradient, and again at trial points if curvature is to be measured."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.arithmetic import ExactArithmetic
from sisqo_torch.constraints.isolation import ModuleShield, RandomState
from sisqo_torch.constraints.linearization import Linearization


class Closure:
    """The step runs inside `arithmetic`. The closure always runs outside it, so that its gradients are comparable."""

    def __init__(self, function: Callable[[], Any] | None, device: torch.device, replayable: bool) -> None:
        self._function = function
        self.arithmetic = ExactArithmetic(device)
        if replayable:
            self._random = RandomState(device)
            self._shield = ModuleShield(unwrap=False)

    def run(self) -> Any:
        if self._function is None:
            return None
        with torch.enable_grad():
            return self._function()

    def gradient_at(self, point: Tensor, linearization: Linearization) -> Tensor:
        """Run again at `point` as the first run went: same random draws, same precision. Leaves no trace."""
        flat = linearization.flat
        held = [tensor.grad for tensor in flat.tensors]
        try:
            for tensor in flat.tensors:
                tensor.grad = None
            with (
                linearization.ranks.together(),
                flat.visiting(point, linearization.x),
                self._random,
                self._shield(),
                self.arithmetic.suspended(),
            ):
                self.run()
            return flat.gradient()
        finally:
            for tensor, grad in zip(flat.tensors, held, strict=True):
                tensor.grad = grad
