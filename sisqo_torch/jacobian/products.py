"""Exact products with J, in scaled variables and scaled rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization


class Matrix(NamedTuple):
    entries: Tensor

    def apply(self, v: Tensor) -> Tensor:
        return torch.mv(self.entries, v)

    def local_transpose(self, w: Tensor) -> Tensor:
        return w @ self.entries

    def columns(self, index: Tensor) -> Tensor:
        return self.entries.index_select(1, index)


class KeptRows(NamedTuple):
    """The ascending `rows` of a matrix that has `height` of them. The others are taken to be zero."""

    entries: Tensor
    rows: Tensor
    height: int

    def apply(self, v: Tensor) -> Tensor:
        return v.new_zeros(self.height).index_copy_(0, self.rows, torch.mv(self.entries, v))

    def local_transpose(self, w: Tensor) -> Tensor:
        return w[self.rows] @ self.entries


class ScaledProducts(NamedTuple):
    linearization: Linearization
    variables: Variables
    row_scale: Tensor | None

    def apply(self, v: Tensor) -> Tensor:
        product = self.linearization.apply(self.variables.to_parameters(v))
        return product if self.row_scale is None else product.mul_(self.row_scale)

    def local_transpose(self, w: Tensor) -> Tensor:
        product = self.linearization.local_transpose(w if self.row_scale is None else w * self.row_scale)
        scale, mixing = self.variables
        product = product if scale is None else product.mul_(scale)
        return product if mixing is None else mixing.transposed(product)

    def probe(self, generator: torch.Generator) -> Tensor:
        """J times random signs. They are drawn in parameter space, so sharding the rows changes nothing."""
        return self.apply(torch.empty_like(self.linearization.x).bernoulli_(generator=generator).mul_(2).sub_(1))
