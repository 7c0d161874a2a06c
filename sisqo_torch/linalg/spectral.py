"""Preconditioners from eigenpairs, which serve any damping without a new factorization."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.system import Operator
from sisqo_torch.ranks import ALONE, Ranks, widest_dtype


class Spectrum(NamedTuple):
    """Orthonormal eigenvectors, one per row, and ascending eigenvalues of a positive semidefinite A."""

    vectors: Tensor
    values: Tensor

    def inverse(self, damping: float) -> Operator:
        """Return w ↦ (A + μI)⁻¹w, given all the eigenpairs."""
        columns, shifted = self.vectors.T, self.values + damping
        return lambda w: torch.mv(columns, torch.mv(self.vectors, w).div_(shifted))

    def deflation(self, damping: float, ranks: Ranks = ALONE) -> Operator:
        """Return a preconditioner that brings the known eigenvalues of A + μI down to the least of them."""
        columns, shifted = self.vectors.T, self.values + damping
        # Shrinking a direction by more than this would be lost to rounding, and could turn it negative.
        weights = (shifted[0] / shifted).clamp_min(100 * torch.finfo(shifted.dtype).eps) - 1
        return lambda w: torch.addmv(w, columns, ranks.total(torch.mv(self.vectors, w)).mul_(weights))


def eigenpairs(gram: Tensor) -> Spectrum:
    """Factor a positive semidefinite matrix. Eigenvalues lost to rounding are raised to rounding level."""
    values, vectors = torch.linalg.eigh(gram.cpu() if gram.device.type == "mps" else gram)
    limits = torch.finfo(gram.dtype)
    values = values.clamp_min(limits.eps * values[-1] + limits.tiny**0.5)
    return Spectrum(vectors.T.contiguous().to(gram.device), values.to(gram.device))


def row_space(rows: Tensor, ranks: Ranks = ALONE) -> Spectrum:
    """Return the eigenpairs of rowsᵀ·rows from its small counterpart, which works on sharded columns.

    Directions that rounding cannot resolve come back shorter than 1.
    """
    wide = rows.to(widest_dtype(rows.device))
    small = eigenpairs(ranks.total(wide @ wide.T))
    values = small.values + 100 * torch.finfo(wide.dtype).eps * small.values[-1]
    return Spectrum((small.vectors @ wide / values.sqrt()[:, None]).to(rows.dtype), values.to(rows.dtype))


def nystrom(operator: Operator, sketch: Tensor, ranks: Ranks = ALONE) -> Spectrum:
    """Approximate the leading eigenpairs of a positive semidefinite operator from one product per row of `sketch`.

    This is the randomized Nyström approximation (AΩ)(ΩᵀAΩ)⁺(AΩ)ᵀ.
    """
    wide = widest_dtype(sketch.device)
    basis = row_space(sketch, ranks).vectors
    images = torch.stack([operator(vector) for vector in basis]).to(wide)
    core = ranks.total(basis.to(wide) @ images.T)
    inner = eigenpairs((core + core.T) / 2)
    floor = 10 * torch.finfo(sketch.dtype).eps * inner.values[-1]
    found = row_space(inner.vectors @ images / (inner.values + floor).sqrt()[:, None], ranks)
    return Spectrum(found.vectors.to(sketch.dtype), found.values.to(sketch.dtype))
