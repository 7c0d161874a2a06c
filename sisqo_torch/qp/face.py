"""A face of the feasible set: the rows and variables that a step holds at a limit, as if they were equalities.

The other rows are masked, so no shape depends on the face.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.products import KeptRows, Matrix
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.system import Operator
from sisqo_torch.qp.pinned import Pinned
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.step.parts import Hessian, Products


class _Masked(NamedTuple):
    """A matrix without its rows at which `mask` is 0, on the directions that move no pinned variable."""

    whole: Any
    mask: Tensor
    pinned: Pinned | None

    def apply(self, v: Tensor) -> Tensor:
        return self.whole.apply(v if self.pinned is None else self.pinned.free(v)).mul_(self.mask)

    def local_transpose(self, w: Tensor) -> Tensor:
        product = self.whole.local_transpose(w * self.mask)
        return product if self.pinned is None else self.pinned.free(product)

    def columns(self, index: Tensor) -> Tensor:
        return self.whole.columns(index) * self.mask[:, None]


class Face:
    """The step's problem on one face. With no `sides`, all rows are equalities and no variable has a bound."""

    def __init__(self, scaled: Scaled, sides: Tensor | None = None, gaps: Tensor | None = None) -> None:
        """`sides` has, for each row and then each bounded variable, 1 at the upper limit, −1 at the lower one, or 0.

        `gaps` has their values less those limits.
        """
        self.scaled, self.sides = scaled, sides
        self.jacobian: Products = scaled.jacobian.products
        self.c, self.y = scaled.c, scaled.y
        self.mask: Tensor | None = None
        self.pinned: Pinned | None = None
        self.offset: Tensor | None = None  # takes the pinned variables to their bounds
        self._inverses: dict[float, Operator] = {}
        if sides is None or gaps is None:
            return
        rows, box, on = len(scaled.c), scaled.linearization.flat.box, sides != 0
        self.mask = mask = on[:rows].to(scaled.c.dtype)
        self.c, self.y = gaps[:rows].where(on[:rows], 0.0), scaled.y * mask
        if box is not None and len(held := on[rows:].nonzero()[:, 0]):
            self.pinned = Pinned(scaled.jacobian.variables, box.places[held], scaled.b)
            self.offset = self.pinned.offset(-gaps[rows:][held])
            self.c.addcmul_(self.jacobian.apply(self.offset), mask)
        self.jacobian = _Masked(self.jacobian, mask, self.pinned)

    @cached_property
    def b(self) -> Tensor:
        """g + Jᵀy on the free directions. The rows that have left the face take their part of Jᵀy with them."""
        scaled = self.scaled
        if self.mask is None:
            return scaled.b
        left = scaled.linearization.ranks.total(scaled.jacobian.products.local_transpose(scaled.y - self.y))
        return self.free(scaled.b - left)

    @cached_property
    def gram(self) -> Gram | None:
        gram, products = self.scaled.jacobian.gram, self.scaled.jacobian.products
        if gram is None or self.mask is None:
            return gram
        if (pinned := self.pinned) is not None:
            assert isinstance(products, Matrix | KeptRows)
            if pinned.mixing is not None or 2 * len(pinned.index) > products.entries.shape[1]:
                free = pinned.free(products.entries)
                gram = Gram.of(free @ free.T, gram.rows)
            else:
                gram = _without(gram, products.entries.index_select(1, pinned.index))
        return gram.masked(self.mask)

    def factored(self, mu: float) -> Operator:
        """Return w ↦ (JJᵀ + μI)⁻¹w."""
        assert self.gram is not None
        if mu not in self._inverses:
            self._inverses = {mu: self.gram.inverse(mu)}
        return self._inverses[mu]

    @cached_property
    def sample(self) -> RowSample | None:
        sample, ranks = self.scaled.jacobian.sample, self.scaled.linearization.ranks
        if sample is None or self.mask is None:
            return sample
        mask = sample.weights.new_zeros(len(sample.gram.matrix))
        mask[sample.first : sample.first + len(sample.chosen)] = self.mask[sample.chosen]
        mask, gram = ranks.total(mask), sample.gram
        gram = gram if self.pinned is None else _without(gram, sample.rows.columns(self.pinned.index))
        return replace(sample, rows=_Masked(sample.rows, mask, self.pinned), gram=gram.masked(mask))

    def restricted(self, rows: Tensor) -> Tensor:
        return rows if self.mask is None else rows * self.mask

    def whole(self, d: Tensor) -> Tensor:
        """Add the move that takes the pinned variables to their bounds."""
        return d if self.offset is None else d + self.offset

    def free(self, v: Tensor) -> Tensor:
        return v if self.pinned is None else self.pinned.free(v)

    def projected(self, hessian: Hessian) -> Hessian:
        return hessian if self.pinned is None else self.pinned.projected(hessian)

    def residual(self, values: Tensor, alpha: float) -> Tensor:
        """Return the scaled c, given the constraints' values after the share α of the step.

        Slacks on the face move straight to their limit, and those off it take up what they can. So c is linear in α
        wherever the constraints are, which lets the searches treat all rows as equalities.
        """
        scaled, limits = self.scaled, self.scaled.linearization.limits
        values = values if scaled.target is None else values - scaled.target
        if self.sides is not None and limits is not None:
            sides = self.sides[: len(values)]
            moving, resting = torch.where(sides > 0, limits.upper, limits.lower), values
            if alpha != 1:
                first = scaled.start.clamp(*limits)
                moving, resting = first.lerp(moving, alpha), torch.add(values, scaled.start - first, alpha=alpha - 1)
            values = values - torch.where(sides == 0, resting.clamp(*limits), moving)
        return scaled.times_row_scale(values).to(scaled.c.dtype)


def _without(gram: Gram, columns: Tensor) -> Gram:
    columns = columns.to(gram.matrix.dtype)
    return gram._replace(matrix=torch.addmm(gram.matrix, columns, columns.T, alpha=-1))
