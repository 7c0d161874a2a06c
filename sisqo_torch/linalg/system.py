"""What the solvers take and return."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from sisqo_torch.ranks import ALONE, Ranks

Operator = Callable[[Tensor], Tensor]


class System:
    """A symmetric operator, and the inner product of vectors that may be sharded over ranks."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks

    def local_dot(self, a: Tensor, b: Tensor) -> Tensor:
        """This rank's share of aᵀb."""
        return torch.dot(a, b)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.ranks.total(self.local_dot(a, b))

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return Av, which the caller may overwrite, and vᵀAv."""
        raise NotImplementedError

    def is_negligible(self, v: Tensor) -> bool:
        """Whether v is so short that a quadratic form of it may underflow to zero. Reads the host."""
        return self.ranks.read([self.local_dot(v, v)])[0] < torch.finfo(v.dtype).tiny ** 0.5


class OperatorSystem(System):
    def __init__(self, operator: Operator, ranks: Ranks = ALONE) -> None:
        super().__init__(ranks)
        self._operator = operator

    def apply(self, v: Tensor) -> tuple[Tensor, Tensor]:
        product = self._operator(v)
        product = product.clone() if product is v else product
        return product, self.dot(v, product)


def checked_product(operator: Operator, v: Tensor, name: str) -> Tensor:
    """Call a user's operator."""
    result = operator(v)
    if not isinstance(result, Tensor) or result.shape != v.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"The {name} must return a flat tensor of shape {tuple(v.shape)}, not {found}.")
    return result


def total_of_both(ranks: Ranks, vector: Tensor, scalar: Tensor) -> tuple[Tensor, Tensor]:
    """Sum a vector and a scalar over the shards in one collective."""
    if not ranks.sharded:
        return vector, scalar
    packed = ranks.total(torch.cat([vector, scalar[None]]))
    return packed[:-1], packed[-1]


class Status(enum.Enum):
    CONVERGED = "the stopping rule was met"
    EXHAUSTED = "the residual reached rounding level first: loosen the stopping rule or widen the dtype"
    ITERATION_LIMIT = "the iteration limit came first: precondition, or raise the limit"
    BREAKDOWN = "the operator is singular, or indefinite for CG: damp it"
    INDEFINITE_PRECONDITIONER = "the preconditioner is not positive definite"
    NOT_FINITE = "the operator or the preconditioner returned NaN or inf"


class NotFinite(ArithmeticError):
    """NaN or inf turned up. Whoever supplied the operators can say why."""


class Solution(NamedTuple):
    x: Tensor
    residual: Tensor  # b − Ax, from the recurrences
    iterations: int
    status: Status

    def checked(self) -> "Solution":
        """Raise if the status leaves no usable x."""
        if self.status is Status.NOT_FINITE:
            raise NotFinite
        if self.status is Status.INDEFINITE_PRECONDITIONER:
            raise ValueError("The preconditioner is not positive definite. It must approximate (J H⁻¹ Jᵀ)⁻¹.")
        return self


class Checks(NamedTuple):
    """The iterations at which a solver reads the host: the `first`, then one in `every`, and the `last` allowed."""

    last: int
    first: int = 1
    every: int = 1

    def are_due(self, iteration: int) -> bool:
        return iteration == self.last or (iteration >= self.first and (iteration - self.first) % self.every == 0)


class StoppingRule(Protocol):
    """Split in two so that the solver can fetch its own scalars in the same host read."""

    def measure(self, x: Tensor, residual: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Return the `sums` and `maxima` for `Ranks.read`."""

    def accepts(self, values: list[float]) -> bool: ...


class ResidualBelow(NamedTuple):
    """Stop when the residual's 2-norm is at most `bound`."""

    bound: float

    def measure(self, x: Tensor, residual: Tensor) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return [torch.dot(residual, residual)], []

    def accepts(self, values: list[float]) -> bool:
        return values[0] <= self.bound**2
