"""The user's closure: run once for the gradient, and again at trial points if curvature is to be measured."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.domain import DOMAIN_ERRORS, within_domain
from sisqo_torch.derivatives.function import raise_if_out_of_memory
from sisqo_torch.derivatives.isolation import ModuleShield, RandomState
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.flat import FlatParameters

_MOST_HALVINGS = 20


class Closure:
    """The step runs inside `arithmetic`. The closure always runs outside it, so that its gradients are comparable."""

    def __init__(
        self, function: Callable[[], Any] | None, device: torch.device, parameters: list[Tensor], replayable: bool
    ) -> None:
        self._function, self.is_given, self.is_replayable = function, function is not None, replayable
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

    def run_in_domain(self, flat: FlatParameters, x: Tensor, last_start: Tensor) -> Any:
        """Run at `x`. If the last step has left the loss's domain, first take back as much of it as need be.

        This serves closures that may not be replayed, such as Lightning's. They run again only after a failure.
        """
        error, loss = None, None
        try:
            if _is_finite(loss := self.run()):
                return loss
        except DOMAIN_ERRORS as raised:
            raise_if_out_of_memory(raised)
            error = raised
        if not self._attempt()[0]:  # else the batch was at fault, and not the point
            for halvings in (*range(1, _MOST_HALVINGS), math.inf):
                flat.write(last_start.lerp(x, 0.5**halvings))
                is_defined, found = self._attempt()
                if is_defined:
                    return found
            flat.write(x)
        if error is not None:
            raise error
        raise ValueError("The closure's loss is not finite (NaN or inf). Skip this batch.")

    def _attempt(self) -> tuple[bool, Any]:
        try:
            return _is_finite(loss := self.run()), loss
        except DOMAIN_ERRORS as error:
            raise_if_out_of_memory(error)
            return False, None

    def shortened_into_domain(self, step: Tensor, linearization: Linearization) -> Tensor | None:
        """Halve the step until the closure is defined at its end. Needs a closure that may be replayed."""
        for _ in range(_MOST_HALVINGS):
            if linearization.ranks.read(
                maxima=[self.gradient_after(step, linearization).isfinite().all().to(step.dtype)]
            )[0]:
                return step
            step = step / 2
        return None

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


def _is_finite(loss: Any) -> bool:
    return not isinstance(loss, Tensor | float) or bool(torch.as_tensor(loss).isfinite().all())


def nan_unless_finite(loss: Any, like: Tensor) -> Tensor:
    """Return 0 or NaN. A closure may return anything, and only a number or a tensor is taken for the loss."""
    if not isinstance(loss, Tensor | float):
        return like.new_zeros(())
    return (torch.as_tensor(loss, dtype=getattr(loss, "dtype", like.dtype)).detach() * 0).sum().real.to(like)
