"""The three CUTEst problems that come from applications. ``size`` counts electrons, sites or data points."""

import math

import torch
from torch import Tensor

from benchmarks.paper.problems.base import Definition


def _fractions(size: int, device: torch.device) -> Tensor:
    """0, 1/size, ..., (size - 1)/size."""
    if size < 3:
        raise ValueError(f"size must be at least 3, got {size}")
    return torch.arange(size, dtype=torch.float64, device=device) / size


def elec(size: int, device: torch.device) -> Definition:
    """Least Coulomb energy of electrons on the unit sphere (Dolan and Moré, 2000)."""
    t = _fractions(size, device)
    polar, azimuth = math.pi * t, 2 * math.pi * (t + 1 / size)
    start = torch.stack([azimuth.cos() * polar.sin(), azimuth.sin() * polar.sin(), polar.cos()], -1)
    # An infinite distance from itself removes each electron's own term, and that term's derivatives.
    own_distance = torch.full_like(t, math.inf).diag()

    def objective(x: Tensor) -> Tensor:
        points = x.reshape(*x.shape[:-1], size, 3)
        lengths = (points * points).sum(-1, keepdim=True)
        squared_distances = lengths + lengths.mT + (-2 * points) @ points.mT + own_distance
        return squared_distances.rsqrt().sum((-2, -1)) / 2

    def constraint(x: Tensor) -> Tensor:
        return (x * x).reshape(*x.shape[:-1], size, 3).sum(-1) - 1

    return Definition(start.flatten(), objective, constraint)


def lch(size: int, device: torch.device) -> Definition:
    """Least energy of a normalized wave function coupled to the displacements of a ring of sites."""
    hopping, stiffness, coupling = 1.549429, 650.0, 62.0
    displacement = 0.1 * (size * _fractions(size, device) + 1)
    amplitude = torch.full_like(displacement, math.sqrt(0.5 / size))

    def objective(x: Tensor) -> Tensor:
        real, imaginary, u = x[..., ::3], x[..., 1::3], x[..., 2::3]
        overlap = real * real.roll(1, -1) + imaginary * imaginary.roll(1, -1)
        strain = (u.roll(-1, -1) - u.roll(1, -1)) * (real**2 + imaginary**2)
        return (coupling * strain - 2 * hopping * overlap + stiffness * (u - u.roll(1, -1)) ** 2).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        return (x[..., ::3] ** 2 + x[..., 1::3] ** 2).sum(-1, keepdim=True) - 1

    return Definition(torch.stack([amplitude, amplitude, displacement], -1).flatten(), objective, constraint)


def orthregc(size: int, device: torch.device) -> Definition:
    """Orthogonal regression of a conic on points near an ellipse (Gulliksson, 1990).

    The variables are the conic's five coefficients, then each data point's projection onto it.
    """
    # CUTEst rounds π like this, and the fast cosine below would magnify the difference.
    angle = 2 * 3.1415926535 * _fractions(size, device)
    ellipse = torch.complex(2 * angle.cos(), angle.sin()) * complex(math.cos(2), math.sin(2))
    data = torch.view_as_real(ellipse * (1 + 0.2 * (237.1531 * angle).cos())).flatten()

    def objective(x: Tensor) -> Tensor:
        return ((x[..., 5:] - data) ** 2).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c, d, e = x[..., :5].split(1, -1)
        p, q = x[..., 5::2], x[..., 6::2]
        return p * (a * p + 2 * (b * q - d)) + q * (c * q - 2 * e) - 1

    return Definition(torch.cat([data.new_tensor([1, 0, 1, 1, 1]), data]), objective, constraint)
