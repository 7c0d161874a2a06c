"""A linear map as a single autograd node."""

from typing import Any

import torch
from torch import Tensor

from benchmarks.paper.problems.base import Map


class LinearMap(torch.autograd.Function):
    """``LinearMap.apply(x, product, adjoint)`` is ``product(x)``, with derivatives of any order.

    Differentiating a stencil op by op allocates and sums a padded copy of the grid for every slice. Here Jv
    and Jᵀw each cost one pass of the stencil, and the graph saves no tensors.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, product: Map, adjoint: Map) -> Tensor:
        return product(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.product, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            return LinearMap.apply(cotangents[0], ctx.adjoint, ctx.product), None, None
        return ctx.adjoint(cotangents[0]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return ctx.product(tangents[0])
