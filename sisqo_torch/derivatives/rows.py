"""Single rows of J, from a linearization on which `factor` has succeeded."""

from collections.abc import Iterator

import torch
from torch import Tensor

from sisqo_torch.derivatives.factors import Factors
from sisqo_torch.derivatives.linearization import Linearization


def factors_of_rows(linearization: Linearization, chosen: Tensor, weights: Tensor) -> Iterator[Factors]:
    """This rank's rows at these ascending positions, times `weights`, block by block."""
    for factors, (part, rows) in zip(linearization.factors, linearization.by_block(chosen), strict=True):
        yield factors.of_rows(rows, weights[part])


def write_rows(linearization: Linearization, chosen: Tensor, weights: Tensor, matrix: Tensor) -> None:
    """Put those rows into zeros."""
    for factors in factors_of_rows(linearization, chosen, weights.to(matrix.dtype)):
        own, matrix = matrix.tensor_split([factors.shape[0]])
        factors.write(own)


def row_sizes(linearization: Linearization, scale: Tensor | None) -> Tensor:
    """The lengths that the rows of J·diag(scale) would have if no terms cancelled."""
    squares = torch.ones_like(linearization.x) if scale is None else scale.square()
    return linearization.join([factors.row_squares(squares) for factors in linearization.factors]).sqrt_()
