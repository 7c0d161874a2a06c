"""What Algorithm 1 is given."""

from collections.abc import Callable
from typing import Literal, NamedTuple, Protocol

from torch import Tensor

from sisqo_torch.linalg.system import Operator, Status
from sisqo_torch.ranks import Ranks
from sisqo_torch.step.termination import Measures, Test

Ending = Literal["accepted", "stationary", "iteration_limit", "breakdown", "low_curvature"]


class Normal(NamedTuple):
    """A normal step. Where the subproblem relaxes the constraints, `residual` is the relaxed one."""

    v: Tensor
    w: Tensor  # v = Jᵀw
    residual: Tensor  # c + Jv
    length: float  # ‖v‖
    w_norm: float
    residual_norm: float
    predicted_norm: float  # ‖c + Jv‖ with nothing relaxed
    iterations: int
    status: Status
    past_cauchy_point: bool = False  # the solver's first iterate was the Cauchy point


class Vectors(NamedTuple):
    """A solution of (10), as the direction d = v + u and the dual step δ."""

    d: Tensor
    delta: Tensor
    linearized: Tensor  # c + Jd
    predicted: Tensor  # the same with nothing relaxed
    Jt_delta: Tensor | None = None  # Jᵀδ, where it came for free


class Direction(NamedTuple):
    vectors: Vectors
    measures: Measures
    test: Test | None
    outcome: Ending
    status: Status
    iterations: int
    hessian_shift: float


class Hessian(NamedTuple):
    """H: the identity over `t`, unless `product` is set."""

    t: float
    product: Operator | None = None
    weights: Tensor | None = None  # H⁻¹/t, for a `product` that is diagonal and positive

    def __call__(self, v: Tensor) -> Tensor:
        return v / self.t if self.product is None else self.product(v)

    @property
    def is_positive(self) -> bool:
        return self.product is None or self.weights is not None


class Products(Protocol):
    """J. Its rows may be spread over ranks."""

    def apply(self, v: Tensor, /) -> Tensor:
        """Return this rank's rows of Jv, as a new tensor."""

    def local_transpose(self, w: Tensor, /) -> Tensor:
        """Return this rank's share of Jᵀw, as a new tensor."""


class Quadratic(NamedTuple):
    """The data of one iteration."""

    jacobian: Products
    hessian: Hessian
    c: Tensor
    c_norm: float
    b: Tensor  # g + Jᵀy
    y: Tensor
    ranks: Ranks

    def transpose(self, w: Tensor) -> Tensor:
        return self.ranks.total(self.jacobian.local_transpose(w))


class Solved(NamedTuple):
    vectors: Vectors
    iterations: int
    status: Status


Judge = Callable[[Measures], bool]  # whether to stop at an iterate


class Subproblem(Protocol):
    """The quadratic program of one iteration, and the way in which its two solves are posed."""

    @property
    def data(self) -> Quadratic: ...

    def least_squares(self) -> Normal:
        """Run CG on (5)."""

    def cauchy_point(self) -> Normal:
        """(7)."""

    def tangential(self, normal: Normal, shift: float, judge: Judge) -> Solved:
        """Iterate on (10), with `shift` times the identity added to H, until `judge` is content or no more can be done.

        It raises if it meets numbers that rule a direction out.
        """
