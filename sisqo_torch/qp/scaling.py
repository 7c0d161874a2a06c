"""A step's vectors in the variables and rows of its solves, and the way back."""

import math
from functools import cached_property

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import ScaledJacobian
from sisqo_torch.linalg.system import NotFinite


class Scaled:
    """Its norms come with the next read, or make one when they are first asked for."""

    LARGE = 10.0  # a parameter's size, beyond which it counts only as far as the rows depend on it
    FAR = 1e-2  # of a typical ‖c‖

    def __init__(
        self,
        linearization: Linearization,
        jacobian: ScaledJacobian,
        row_scale: Tensor | None,
        working_rows: int,
        gradient: Tensor,
        y: Tensor,
        *,
        Jt_y: Tensor | None = None,
        target: Tensor | None = None,
        is_scaled: bool = False,
        measured_noise: float | None = 0.0,
    ) -> None:
        """`gradient` stands for g + Jᵀy. The exact `Jt_y` tests an old J. The step aims at c = `target`, or at 0.

        With `is_scaled`, the gradient is already in the solves' variables. A `measured_noise`
        of `None` has even the rounding in c taken for real.
        """
        self.linearization, self.jacobian, self.row_scale, self.target = linearization, jacobian, row_scale, target
        self._row_share, self._measured_noise = math.sqrt(working_rows / len(linearization.x)), measured_noise
        self.start = linearization.values if target is None else linearization.values - target
        c = (
            linearization.c
            if target is None
            else self.start
            if linearization.limits is None
            else linearization.limits.outside(self.start)
        )
        variables, dtype = jacobian.variables, jacobian.dtype
        self.c, self.y = self.times_row_scale(c).to(dtype), (y if row_scale is None else y / row_scale).to(dtype)
        self.b, self._x = (
            (gradient if is_scaled else variables.from_gradient(gradient)).to(dtype),
            variables.in_units(linearization.x),
        )
        errors = []
        if Jt_y is not None:
            errors.append(jacobian.products.local_transpose(self.y).sub_(variables.from_gradient(Jt_y)))
        self.squares = [torch.dot(z, z) for z in (self.c, self.y, self.b, self._x, *errors)]
        self._reading = linearization.ranks.request(self.squares[:2], self.squares[2:])

    @cached_property
    def _norms(self) -> list[float]:
        norms = list(map(math.sqrt, self._reading.values))
        if not math.isfinite(norms[0] + norms[2]):
            raise NotFinite
        return norms

    @property
    def c_norm(self) -> float:
        return self._norms[0]

    @property
    def b_norm(self) -> float:
        return self._norms[2]

    @property
    def gradient_norm(self) -> float:
        """The larger of ‖g + Jᵀy‖ and ‖y‖."""
        return max(self._norms[1:3])

    @property
    def drift(self) -> float:
        """The error of J in Jᵀy over ‖y‖, or 0 if that was not measured."""
        return sum(self._norms[4:]) / (self._norms[1] or math.inf)

    @cached_property
    def x_norm(self) -> float:
        linearization, x, norm = self.linearization, self._x, self._norms[3]
        if not linearization.row_count or len(x) != len(self.b) or norm <= self.LARGE * math.sqrt(len(x)):
            return norm
        probe = torch.empty_like(self.c).normal_(generator=torch.Generator(x.device).manual_seed(linearization.seed))
        columns = linearization.ranks.total(self.jacobian.products.local_transpose(probe))
        (size,) = linearization.ranks.read(maxima=[(columns * x).norm() / columns.norm().clamp_min(linearization.eps)])
        return min(norm, self.LARGE * max(size, 1.0) * math.sqrt(len(x)))

    @property
    def typical(self) -> float:
        """The ‖c‖ that it takes a change of typical size in each row's parameters to undo."""
        return self.x_norm * self._row_share

    @property
    def rounding(self) -> float:
        """That in ‖c‖: its own, and that of x through rows of unit length."""
        return self.linearization.eps * (self.typical + 2 * self.c_norm)

    @property
    def noise(self) -> float:
        """The same, or the norm by which the rows have been seen to vary from call to call."""
        return 0.0 if self._measured_noise is None else max(self.rounding, self._measured_noise)

    @property
    def is_far(self) -> bool:
        return self.c_norm > self.FAR * self.typical

    @property
    def is_violated(self) -> bool:
        """Beyond all doubt about rounding."""
        return self.c_norm > 100 * self.noise

    def to_step(self, d: Tensor) -> Tensor:
        x, box = self.linearization.x, self.linearization.flat.box
        step = self.jacobian.variables.to_parameters(d).to(x.dtype)
        return step if box is None else box.shortened(x, step)

    def times_row_scale(self, rows: Tensor) -> Tensor:
        """Map values of c into the solves' scale, or multipliers out of it."""
        return rows if self.row_scale is None else rows * self.row_scale
