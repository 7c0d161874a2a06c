"""Eight problems of Lukšan and Vlček (1999), in the form CUTEst gives them. ``size`` is the number of variables.

Where CUTEst departs from the original report, these follow CUTEst, because that is what the paper ran.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from benchmarks.paper.problems.base import Definition


def _cycle(pattern: list[float], size: int, device: torch.device) -> Tensor:
    return torch.tensor(pattern, dtype=torch.float64, device=device).repeat(size)[:size].clone()


def _require(condition: bool, size: int, rule: str) -> None:
    if not condition:
        raise ValueError(f"size must be {rule}, got {size}")


def _triples(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Every three consecutive variables."""
    return x[..., :-2], x[..., 1:-1], x[..., 2:]


def _quadruples(x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Four consecutive variables, starting at every second one."""
    return x[..., :-2:2], x[..., 1:-2:2], x[..., 2::2], x[..., 3::2]


def _tridiagonal(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """The row that problems 4, 7 and 9 build their constraints from."""
    return middle * (8 * (middle**2 - left) + 6) - 4 * right**2 - 2


def lukvle1(size: int, device: torch.device) -> Definition:
    """Chained Rosenbrock function with trigonometric and exponential constraints."""
    _require(size >= 3, size, "at least 3")

    def objective(x: Tensor) -> Tensor:
        a, b = x[..., :-1], x[..., 1:]
        return (100 * (a**2 - b) ** 2 + (a - 1) ** 2).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c = _triples(x)
        return 3 * b**3 + 4 * b + 2 * c + (b - c).sin() * (b + c).sin() - a * (a - b).exp() - 8

    return Definition(_cycle([-1.2, 1], size, device), objective, constraint)


def lukvle3(size: int, device: torch.device) -> Definition:
    """Chained Powell singular function with one constraint at each end."""
    _require(size >= 4 and size % 2 == 0, size, "even and at least 4")

    def objective(x: Tensor) -> Tensor:
        a, b, c, d = _quadruples(x)
        return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, y, z = x[..., 0], x[..., 1], x[..., -2], x[..., -1]
        first = 3 * a**3 + 2 * b + (a - b).sin() * (a + b).sin() - 5
        return torch.stack([first, y * (4 - (y - z).exp()) - 3], -1)

    return Definition(_cycle([3, -1, 0, 1], size, device), objective, constraint)


def lukvle4(size: int, device: torch.device) -> Definition:
    """Chained Cragg-Levy function with tridiagonal constraints.

    In CUTEst the first half of the tridiagonal rows end up inside the objective's tangent term, and only the
    second half are constraints. CUTEst keeps this version and calls the corrected one LUKVLE4C.
    """
    _require(size >= 4 and size % 2 == 0, size, "even and at least 4")
    half = size // 2

    def objective(x: Tensor) -> Tensor:
        a, b, c, d = _quadruples(x)
        tangent = (c - d).tan() + c - d + _tridiagonal(*_triples(x[..., : half + 1]))
        return ((a.exp() - b) ** 4 + 100 * (b - c) ** 6 + tangent**4 + a**8 + (d - 1) ** 2).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        return _tridiagonal(*_triples(x[..., half - 1 :]))

    return Definition(_cycle([1, 2, 2, 2], size, device), objective, constraint)


def lukvle6(size: int, device: torch.device) -> Definition:
    """Generalized Broyden banded function with exponential constraints."""
    _require(size >= 3 and size % 2 == 1, size, "odd and at least 3")

    def objective(x: Tensor) -> Tensor:
        padded = pad(x * (1 + x), (5, 1))
        band = sum(padded[..., shift : shift + size] for shift in range(7))
        return (((2 + 5 * x**2) * x + 1 + band).abs() ** (7 / 3)).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c = x[..., :-2:2], x[..., 1::2], x[..., 2::2]
        return 4 * b - (a - c) * (a - b - c).exp() - 3

    return Definition(_cycle([3], size, device), objective, constraint)


def lukvle7(size: int, device: torch.device) -> Definition:
    """Trigonometric tridiagonal function with two constraints at each end."""
    _require(size >= 4, size, "at least 4")
    weights = torch.arange(1, size + 1, dtype=torch.float64, device=device)

    def objective(x: Tensor) -> Tensor:
        before, _, after = _triples(pad(x.sin(), (1, 1)))
        return (weights * (1 - x.cos() + before - after)).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c, d = x[..., :4].unbind(-1)
        p, q, r, s = x[..., -4:].unbind(-1)
        rows = [
            4 * (a - b**2) + b - c**2,
            _tridiagonal(a, b, c) + c - d**2,
            _tridiagonal(q, r, s) + q**2 - p,
            s * (8 * (s**2 - r) + 2) + r**2 - q,
        ]
        return torch.stack(rows, -1)

    return Definition(_cycle([1], size, device), objective, constraint)


def lukvle9(size: int, device: torch.device) -> Definition:
    """Modified Brown function with three constraints at each end."""
    _require(size >= 6 and size % 2 == 0, size, "even and at least 6")

    def objective(x: Tensor) -> Tensor:
        a, b = x[..., ::2], x[..., 1::2]
        return (a**2 / 1000 - (a - b) + (20 * (a - b)).exp()).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c, d, e, f = x[..., :6].unbind(-1)
        p, q, r, s, t, u = x[..., -6:].unbind(-1)
        rows = [
            4 * (a - b**2) + b - c**2 + c - d**2,
            _tridiagonal(a, b, c) + a**2 + c - d**2 + d - e**2,
            _tridiagonal(b, c, d) + b**2 - a + a**2 + d - e**2 + e - f**2,
            _tridiagonal(r, s, t) + r**2 - q + q**2 - p + t - u**2 + u,
            _tridiagonal(s, t, u) + s**2 - r + r**2 - q + u,
            u * (8 * (u**2 - t) + 2) + t**2 - s + s**2 - r,
        ]
        return torch.stack(rows, -1)

    return Definition(_cycle([-1], size, device), objective, constraint)


def lukvle10(size: int, device: torch.device) -> Definition:
    """Generalized Brown function with Broyden tridiagonal constraints."""
    _require(size >= 4 and size % 2 == 0, size, "even and at least 4")

    def objective(x: Tensor) -> Tensor:
        a, b = x[..., ::2] ** 2, x[..., 1::2] ** 2
        return (a ** (b + 1) + b ** (a + 1)).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c = _triples(x)
        return (3 - 2 * b) * b + 1 - a - 2 * c

    return Definition(_cycle([-1, 1], size, device), objective, constraint)


def lukvle13(size: int, device: torch.device) -> Definition:
    """A chain of modified copies of Hock and Schittkowski's problem 48."""
    _require(size >= 5 and size % 3 == 2, size, "one of 5, 8, 11, ...")
    links = (size - 2) // 3

    def links_of(x: Tensor, stride: int) -> list[Tensor]:
        return [x[..., first : first + stride * links : stride] for first in range(5)]

    def objective(x: Tensor) -> Tensor:
        a, b, c, d, e = links_of(x, 3)
        return ((a - 1) ** 2 + (b - c) ** 2 + (d - e) ** 4).sum(-1)

    def constraint(x: Tensor) -> Tensor:
        a, b, c, d, e = links_of(x, 2)
        rows = torch.stack([a + b**2 + c + d + 4 * e - 5, c**2 - 2 * (d + e) - 3], -1)
        return rows.reshape(*x.shape[:-1], -1)

    return Definition(_cycle([3, 5, -3], size, device), objective, constraint)
