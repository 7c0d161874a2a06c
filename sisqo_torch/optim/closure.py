"""The user's closure: run once for the gradient, and again at trial points if curvature is to be measured."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.domain import within_domain
from sisqo_torch.derivatives.isolation import ModuleShield, RandomState
from sisqo_torch.derivatives.linearization import Linearization


class Closure:
    """The step runs inside `arithmetic`. The closure always runs outside it, so that its gradients are comparable."""

    def __init__(
        self, function: Callable[[], Any] | None, device: torch.device, parameters: list[Tensor], replayable: bool
    ) -> None:
        self._function = function
        self._last: tuple[Tensor, Tensor] | None = None  # the search and L-BFGS both ask about the accepted step
        self.arithmetic = ExactArithmetic(device, parameters)
        if replayable:
            self._random = RandomState(device)
            self._shield = ModuleShield(unwrap=False)

    def run(self) -> Any:
        if self._function is None:
            return None
        with torch.enable_grad():
            return self._function()

    def gradient_after(self, step: Tensor, linearization: Linearization) -> Tensor:
        """Run again after `step` as the first run went: same random draws, same precision. Leaves no trace."""
        if self._last is None or self._last[0] is not step:
            self._last = step, self._gradient_at(linearization.x + step, linearization)
        return self._last[1]

    def _gradient_at(self, point: Tensor, linearization: Linearization) -> Tensor:
        """It is NaN outside the loss's domain, where autograd's may be finite."""
        replay, alone = partial(self._replayed, linearization=linearization), linearization.ranks.size == 1
        # Another call on one rank alone would leave its collectives unanswered.
        found = within_domain(lambda: replay(point), lambda: replay(linearization.x)) if alone else replay(point)
        return torch.full_like(point, math.nan) if found is None else found

    def _replayed(self, point: Tensor, linearization: Linearization) -> Tensor:
        flat = linearization.flat
        held = [tensor.grad for tensor in flat.tensors]
        try:
            for tensor in flat.tensors:
                tensor.grad = None
            with (
                linearization.ranks.reporting(),
                flat.visiting(point, linearization.x),
                self._random,
                self._shield(),
                self.arithmetic.suspended(),
            ):
                loss = self.run()
            return flat.gradient().add_(linearization.ranks.pooled(nan_unless_finite(loss, point)))
        finally:
            for tensor, grad in zip(flat.tensors, held, strict=True):
                tensor.grad = grad


def nan_unless_finite(loss: Any, like: Tensor) -> Tensor:
    """Return 0 or NaN. A closure may return anything, and only a number or a tensor is taken for the loss."""
    if not isinstance(loss, Tensor | float):
        return like.new_zeros(())
    return (torch.as_tensor(loss, dtype=getattr(loss, "dtype", like.dtype)).detach() * 0).sum().real.to(like)
