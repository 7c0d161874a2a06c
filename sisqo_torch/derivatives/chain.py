"""The chain rule from a weight that is a function of parameters back to those."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from sisqo_torch import internals


class Chain:
    """The derivative D of a derived tensor, flattened, with respect to the `parameters` behind it."""

    def __init__(self, edge: GradientEdge, parameters: Sequence[Tensor], starts: Sequence[int]) -> None:
        """`starts` are the parameters' first places in the flat vector."""
        self._edge, self._parameters, self.starts = edge, parameters, starts
        self._shape = internals.result_shape(edge)
        self.size = torch.Size(self._shape).numel()

    def _pulled(self, cotangent: Tensor, create_graph: bool) -> tuple[Tensor, ...]:
        return torch.autograd.grad(
            [self._edge], self._parameters, [cotangent.view(self._shape)], retain_graph=True, create_graph=create_graph
        )

    def add_transposed(self, cotangent: Tensor, total: Tensor) -> None:
        for start, part in zip(self.starts, self._pulled(cotangent, False), strict=True):
            total[start : start + part.numel()] += part.flatten()

    def apply(self, v: Tensor) -> Tensor:
        return self._forward(
            [v[start:][: p.numel()].view_as(p) for start, p in zip(self.starts, self._parameters, strict=True)]
        )

    @cached_property
    def _forward(self) -> Callable[[list[Tensor]], Tensor]:
        origin = self._parameters[0].new_zeros(self.size, requires_grad=True)
        with torch.enable_grad():
            parts = self._pulled(origin, True)
        return lambda pieces: torch.autograd.grad(parts, origin, pieces, retain_graph=True)[0]

    def rows(self, cotangents: Tensor) -> list[Tensor]:
        """Return each parameter's part of cotangents·D.

        `vmap` runs a fused kernel that it has no rule for once for each row, which suits a CPU. A recorded backward
        pass avoids such kernels, and so spares an accelerator the launches.
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*performance drop")
            parts = torch.vmap(lambda row: self._pulled(row, not cotangents.is_cpu))(cotangents)
        return [part.detach().reshape(len(cotangents), -1) for part in parts]
