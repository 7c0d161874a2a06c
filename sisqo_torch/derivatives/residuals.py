"""A closure that returns residuals, linearized as a constraint is. Each rank has its own rows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import CLOSURE
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import Violations
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import Ranks

_REMEDY = "Return the residuals themselves, such as model(x) - y, and leave their squares and backward() to step()."


class _Current:
    """Stands for each step's closure in turn, so that what is learnt about differentiating one serves the next."""

    closure: Callable[[], Any]
    parameters: list[Tensor]

    def __call__(self) -> Any:
        held = [parameter.grad for parameter in self.parameters]
        try:
            for parameter in self.parameters:
                parameter.grad = None
            result = self.closure()
            if any(parameter.grad is not None for parameter in self.parameters):
                raise ValueError(f"The closure calls backward(). {_REMEDY}")
        finally:
            for parameter, grad in zip(self.parameters, held, strict=True):
                parameter.grad = grad
        if result is None or isinstance(result, float) or (isinstance(result, Tensor) and not result.ndim):
            raise ValueError(f"The closure returned {'None' if result is None else 'a scalar loss'}. {_REMEDY}")
        return result


class Residuals:
    def __init__(self) -> None:
        self._current = _Current()
        self._rows = ConstraintSet({CLOSURE: self._current})
        (self.function,), self._checked = self._rows.functions, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Residuals, ()

    def linearized(
        self, closure: Callable[[], Any], flat: FlatParameters, ranks: Ranks, x: Tensor, check: bool
    ) -> Linearization:
        """The draws inside the closure are fixed for the step, by a seed from the caller's own stream."""
        self._current.closure, self._current.parameters = closure, flat.tensors
        seed = int(torch.randint(2**31, (), device="cpu"))
        if not self._checked:
            check_same_batch(Linearization(self._rows, flat, ranks, seed, x=x))
            self._checked = True
        linearization = Linearization(self._rows, flat, ranks, seed, x=x, check=check)
        linearization.trust_factors()
        Violations(linearization)  # names a tensor that is not finite, at the next read
        if not linearization.row_count:
            raise ValueError("The closure returned no residuals.")
        return linearization

    def update_buffers(self) -> None:
        """Run the closure once outside its isolation, if it has modules such as BatchNorm that keep statistics."""
        if self.function.shield.covers_buffers:
            with torch.enable_grad():
                self._current()


def check_same_batch(residuals: Linearization) -> None:
    again = residuals.value_at(residuals.x)
    gap = again - residuals.c
    change, square = residuals.ranks.read([torch.dot(gap, gap), torch.dot(residuals.c, residuals.c)])
    tolerance = residuals.eps * square + (100 * residuals.eps) ** 2 * residuals.row_count
    if change > tolerance and residuals.differs_from(again):
        raise ValueError(
            "The closure changes its batch within a step: two calls at the same parameters gave different residuals. "
            "It is called several times in a step, so draw the batch before step(), and let the closure use that."
        )
