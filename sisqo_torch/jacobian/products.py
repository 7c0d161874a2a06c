"""Products with J, in scaled variables and scaled rows."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.roots import Root
from sisqo_torch.linalg.spectral import Spectrum
from sisqo_torch.step.parts import Products

Preconditioner = Literal["gram", "sampled_rows", "nystrom", "user"]


class Variables(NamedTuple):
    """The change of variables x = diag(scale)·mixing·x̂, in which the solves and the tests are made."""

    scale: Tensor | None = None
    mixing: Root | None = None
    units: Tensor | None = None  # of the parameters, where they are not all 1

    def to_parameters(self, v: Tensor) -> Tensor:
        v = v if self.mixing is None else self.mixing(v)
        return v if self.scale is None else v * self.scale

    def from_gradient(self, g: Tensor) -> Tensor:
        """The transpose of `to_parameters`. Also maps each row of a matrix."""
        g = g if self.scale is None else g * self.scale
        return g if self.mixing is None else self.mixing.transposed(g)

    def in_units(self, x: Tensor) -> Tensor:
        return x if self.units is None else x / self.units


class WorkingRows(NamedTuple):
    """The rows that a step cannot ignore: equalities, and inequalities that are violated or were last active."""

    mask: Tensor | None  # `None` for all
    size: int  # as last read, which may be a step ago
    capacity: int  # those, and the others that are worth having at hand


class ScaledJacobian(NamedTuple):
    """J as the solves see it."""

    products: Products
    variables: Variables  # those that it is scaled with, which may be older than this step's
    dtype: torch.dtype
    gram: Gram | None = None
    sample: RowSample | None = None
    sketch: Spectrum | None = None  # of JJᵀ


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
        return w.index_select(-1, self.rows) @ self.entries


class ScaledProducts(NamedTuple):
    """Exact products, from the constraints' graphs or factors."""

    linearization: Linearization
    variables: Variables
    row_scale: Tensor | None

    def apply(self, v: Tensor) -> Tensor:
        product = self.linearization.apply(self.variables.to_parameters(v))
        return product if self.row_scale is None else product.mul_(self.row_scale)

    def local_transpose(self, w: Tensor) -> Tensor:
        product = self.linearization.local_transpose(w if self.row_scale is None else w * self.row_scale)
        scale, mixing, _ = self.variables
        product = product if scale is None else product.mul_(scale)
        return product if mixing is None else mixing.transposed(product)

    def probe(self, generator: torch.Generator) -> Tensor:
        """J times random signs. They are drawn in parameter space, so sharding the rows changes nothing."""
        return self.apply(torch.empty_like(self.linearization.x).bernoulli_(generator=generator).mul_(2).sub_(1))

    def mean_squares(self, probes: int, generator: torch.Generator) -> Tensor:
        """Estimate the squared length of each row."""
        squares = torch.zeros_like(self.linearization.c)
        for _ in range(probes):
            squares.addcmul_(image := self.probe(generator), image, value=1 / probes)
        return squares
