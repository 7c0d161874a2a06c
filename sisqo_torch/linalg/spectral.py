"""Preconditioners from eigenpairs, which serve any damping without a new factorization."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator
from sisqo_torch.ranks import ALONE, Ranks, widest_dtype

_ROWS_AT_ONCE = 512  # so that no wide copy of a whole matrix is made


class Spectrum(NamedTuple):
    """Orthonormal eigenvectors, one per row, and ascending eigenvalues of a positive semidefinite A."""

    vectors: Tensor
    values: Tensor

    def deflation(self, damping: float, ranks: Ranks = ALONE) -> Operator:
        """Return a preconditioner that brings the known eigenvalues of A + μI down to the least of them."""
        columns, shifted = self.vectors.T, self.values + damping
        # Shrinking a direction by more than this would be lost to rounding, and could turn it negative.
        weights = (shifted[0] / shifted).clamp_min(100 * torch.finfo(shifted.dtype).eps) - 1

        def deflate(w: Tensor) -> Tensor:
            wide = w.to(weights.dtype)
            return torch.addmv(wide, columns, ranks.total(torch.mv(self.vectors, wide)).mul_(weights)).to(w.dtype)

        return deflate


def eigenpairs(gram: Tensor) -> Spectrum:
    """Factor a positive semidefinite matrix. Eigenvalues lost to rounding are raised to rounding level."""
    values, vectors = torch.linalg.eigh(gram.cpu() if gram.device.type == "mps" else gram)
    limits = torch.finfo(gram.dtype)
    values = values.clamp_min(limits.eps * values[-1] + limits.tiny**0.5)
    return Spectrum(vectors.T.contiguous().to(gram.device), values.to(gram.device))


def leading_eigenpairs(matrix: Tensor, rank: int, ranks: Ranks = ALONE) -> Spectrum:
    """Return `rank` eigenpairs of matrix·matrixᵀ, from the smaller Gram matrix. The rows may be sharded."""
    (rows, columns), wide = matrix.shape, widest_dtype(matrix.device)
    if rows <= columns and not ranks.sharded:
        found = eigenpairs(_gram(matrix.T, wide))
        return Spectrum(found.vectors[-rank:].clone(), found.values[-rank:])
    small = eigenpairs(ranks.total(_gram(matrix, wide)))
    # Directions that rounding cannot resolve come back shorter than 1.
    values = small.values[-rank:] + 100 * torch.finfo(wide).eps * small.values[-1]
    mixing, vectors = small.vectors[-rank:] / values.sqrt()[:, None], matrix.new_empty(len(values), rows, dtype=wide)
    for part, piece in zip(vectors.split(_ROWS_AT_ONCE, 1), matrix.split(_ROWS_AT_ONCE), strict=True):
        part.copy_(mixing @ piece.to(wide).T)
    return Spectrum(vectors, values)


def _gram(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    total = matrix.new_zeros(matrix.shape[1], matrix.shape[1], dtype=dtype)
    for piece in matrix.split(_ROWS_AT_ONCE):
        wide = piece.to(dtype)
        total.addmm_(wide.T, wide)
    return total
