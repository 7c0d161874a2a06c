"""Solves with A² + σI, where A is -Δ on the unit square by the five-point stencil. The sine basis diagonalizes it."""

import math

import torch
from torch import Tensor

# Up to this grid, a product with the dense basis is faster than an FFT.
DENSE_LIMIT = 200
# Rows per FFT call on a CPU: few enough that a block and its spectrum stay in cache.
BLOCK_ROWS = 64


class SineSolver:
    """The map w ↦ (A² + shift · I)⁻¹ w on flat vectors of grid² entries.

    It stays in float64: at 1023 × 1023 the matrix has a condition number near 1e9.
    """

    def __init__(self, grid: int, shift: float, device: torch.device | str = "cpu") -> None:
        modes = torch.arange(1, grid + 1, dtype=torch.float64, device=device)
        angles = modes * (math.pi / (grid + 1))
        line = (2 * (grid + 1) * (angles / 2).sin()) ** 2
        # Two unnormalized transforms along one axis multiply by (grid + 1) / 2.
        self._scale = (line[:, None] + line).square_().add_(shift).reciprocal_().mul_((2 / (grid + 1)) ** 2)
        self._basis = torch.outer(modes, angles).sin_() if grid <= DENSE_LIMIT else None
        self._block = BLOCK_ROWS if modes.is_cpu else grid
        self._grid = grid

    def __call__(self, w: Tensor) -> Tensor:
        field = w.reshape(self._grid, self._grid)
        if self._basis is None:
            return self._solve_by_fft(field).reshape(w.shape)
        spectrum = (self._basis @ field @ self._basis).mul_(self._scale)
        return (self._basis @ spectrum @ self._basis).reshape(w.shape)

    def _solve_by_fft(self, field: Tensor) -> Tensor:
        grid = self._grid
        padded = field.new_zeros(self._block, 2 * (grid + 1))

        def transform(rows: Tensor) -> Tensor:
            """Minus the sine transform of each row. The four signs cancel."""
            window = padded[: len(rows)]
            window[:, 1 : grid + 1] = rows
            return torch.fft.rfft(window).imag[:, 1 : grid + 1]

        result = field.new_empty(grid, grid)
        for source, rows in zip(field.split(self._block), result.split(self._block), strict=True):
            rows.copy_(transform(source))
        for columns, scale in zip(result.T.split(self._block), self._scale.split(self._block), strict=True):
            columns.copy_(transform(transform(columns) * scale))
        for rows in result.split(self._block):
            rows.copy_(transform(rows))
        return result
