"""The data of the two control problems on a grid × grid interior mesh of the unit square.

The variables are the state w, then s = h z for the control z and the mesh width h, as in the authors' code. The
constraints are the differential equations as they stand, so an interior row of J has entries of order 1/h².

This module does not import torch, so that IPOPT's process is not charged for its memory.
"""

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

Array = NDArray[np.float64]

REGULARIZATION = 1e-5  # λ
TERMS = 3  # N: the objective is a mean of N² terms.
SPREAD = 50  # ε_S


def mesh_width(grid: int) -> float:
    if grid < 2:
        raise ValueError(f"grid must be at least 2, got {grid}")
    return 1 / (grid + 1)


def axis(grid: int) -> Array:
    """The interior coordinates along one side."""
    return mesh_width(grid) * np.arange(1.0, grid + 1)


def waves(first: Array, second: Array, noise: float) -> tuple[Array, Array]:
    """The parts of the targets at coordinates (first, second): target (i, j) is ``sines[i] + cosines[j]``."""
    shifts = (np.arange(TERMS) - (TERMS - 1) / 2) * noise / SPREAD
    return np.sin(np.multiply.outer(4 + shifts, first)), np.cos(np.multiply.outer(3 + shifts, second))


def hessian(grid: int, states: int, controls: int) -> Array:
    """The diagonal of the objective's Hessian."""
    return np.repeat([1.0, REGULARIZATION / mesh_width(grid) ** 2], [states, controls])


def rim(grid: int) -> NDArray[np.int64]:
    """The interior neighbour of each boundary point, side by side: x₁ = 0, x₁ = 1, x₂ = 0, x₂ = 1."""
    index = np.arange(grid**2, dtype=np.int64).reshape(grid, grid)
    return np.concatenate([index[0], index[-1], index[:, 0], index[:, -1]])


def laplacian(grid: int) -> sparse.sparray:
    """-Δ by the five-point stencil, with zero boundary values."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(grid, grid)) / mesh_width(grid) ** 2
    return sparse.kronsum(line, line, format="csc")


def distributed_jacobian(grid: int) -> sparse.csc_array:
    """J of distributed control."""
    return sparse.block_array([[laplacian(grid), -sparse.eye_array(grid**2) / mesh_width(grid)]], format="csc")


def boundary_jacobian(grid: int) -> sparse.csc_array:
    """J of boundary control, whose state holds the interior, then the sides in the order of ``rim``."""
    interior, sides = sparse.eye_array(grid**2, format="csr"), sparse.eye_array(4 * grid)
    neighbours, h = interior[rim(grid)], mesh_width(grid)
    blocks = [[laplacian(grid) + interior, -neighbours.T / h**2, None], [-neighbours / h, sides / h, -sides / h]]
    return sparse.block_array(blocks, format="csc")
