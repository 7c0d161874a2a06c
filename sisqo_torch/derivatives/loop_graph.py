"""Derivatives through the graph of the training loop's own forward pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.derivatives.shape import LINEAR, nodes, operation

_ROW_BY_ROW = {*LINEAR, "Abs", "Pow", "Slice", "Where"}


class MultiplierTerm(torch.autograd.Function):
    """Zero, with the gradient y. Its backward pass tells `notify` the factor that the loop has put on the loss."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, y: Tensor, notify: Callable[[Tensor], None]) -> Tensor:
        ctx.y, ctx.notify = y, notify
        return y.new_zeros(())

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor, None, None]:
        ctx.notify(factor.detach())
        return factor * ctx.y, None, None


def shield_absent_rows(values: Tensor) -> None:
    """Keep a sum over a count from sending 0/0 back into the model when its group is absent."""
    reached = nodes(values.grad_fn, lambda node: operation(node) in _ROW_BY_ROW - {"Div"})
    found = [node for node in reached if operation(node) in _ROW_BY_ROW]
    if any(operation(node) == "Div" for node in found):
        for node in found:
            node.register_hook(_without_nan)


def _without_nan(gradients: tuple[Tensor | None, ...], _: object) -> tuple[Tensor | None, ...]:
    return tuple(None if each is None else each.nan_to_num(0.0, torch.inf, -torch.inf) for each in gradients)


def needs_backward(values: Tensor, parameters: Sequence[Tensor]) -> bool:
    """Whether `autograd.grad` would miss parameters, as it does under FSDP and under reentrant checkpointing."""
    is_reentrant = any(operation(node) == "CheckpointFunction" for node in nodes(values.grad_fn))
    return is_reentrant or any(map(space.is_sharded, parameters))


def transposed(values: Tensor, w: Tensor, parameters: Sequence[Tensor], by_backward: bool) -> Sequence[Tensor | None]:
    """Return Jᵀw, and leave the graph and `.grad` as they were."""
    if not by_backward:
        return torch.autograd.grad(values, parameters, w, retain_graph=True, allow_unused=True)
    held = [parameter.grad for parameter in parameters]
    try:
        for parameter in parameters:
            parameter.grad = None
        values.backward(w, retain_graph=True)
        return [parameter.grad for parameter in parameters]
    finally:
        for parameter, grad in zip(parameters, held, strict=True):
            parameter.grad = grad
