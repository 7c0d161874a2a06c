"""For the loss ½‖r‖²: g = Aᵀr and H = AᵀA + λI, where A is the Jacobian of the residuals r."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.curvature.residual_matrix import hold, within
from sisqo_torch.curvature.subspace import Embedded, spanned
from sisqo_torch.curvature.units import in_layers
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.linalg.roots import shifted_cholesky
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import largest
from sisqo_torch.state import Part
from sisqo_torch.step.parts import Hessian


@dataclass
class Shift(Part):
    """Levenberg and Marquardt's λ."""

    FIRST, MOST = 0.1, 1e12
    FIRST_MOVE = 0.9  # in units
    LINEAR, CURVED = 1e-3, 1e-1  # squares of the linearization's error over the change that it predicts

    relative: float = FIRST  # λ over the mean squared length of A's rows
    most_move: float = FIRST_MOVE  # of a parameter that has a unit; one that leaps often lands where it has no effect

    def multiply(self, factor: float, least: float = 0.0) -> None:
        self.relative = min(max(self.relative * factor, least), self.MOST)

    def judge_linearization(self, missed: float, predicted: float) -> None:
        """Both are squared changes of the residuals. Those that are linear need no bound on the move."""
        if missed <= self.LINEAR * predicted:
            self.most_move = min(10 * self.most_move, self.MOST)
        elif not missed <= self.CURVED * predicted:
            self.most_move = self.FIRST_MOVE


class GaussNewton:
    """A root of H⁻¹ changes the variables so that H is λI, or close to it where only a sample of A is factored."""

    MOMENTUM = 0.5
    PROBES, PROBING_SHIFT = 4, 1e-4  # the latter over λ

    def __init__(
        self,
        residuals: Linearization,
        constraints: Linearization | None,
        variables: Variables,
        shift: Shift,
        last_step: Tensor | None,
        budget: int,
    ) -> None:
        """Given the `constraints`, a wide network's step is posed in the `Subspace` of their rows and A's."""
        self.residuals, scale, count = residuals, variables.scale, residuals.row_count
        if last_step is not None and scale is not None:
            last_step = torch.where(scale > 0, last_step / scale, 0.0)
        while True:
            self._subspace = spanned(residuals, constraints, scale, last_step, budget) if constraints else None
            self.matrix = (
                hold(residuals, scale, budget) if self._subspace is None else within(residuals, self._subspace)
            )
            # Below the first bound λ is lost in the Gram matrix, and below the second the step follows A's rounding.
            shift.multiply(1.0, least=count * max(torch.finfo(self.matrix.gram.dtype).eps, residuals.eps**2))
            unsure = [residuals, constraints] if self._subspace and constraints else [residuals]
            if self._factor(shift, variables.units is not None, [flag for each in unsure for flag in each.doubt()]):
                break
            for each in unsure:
                each.distrust_factors()
        self._last_step = last_step if self._subspace is None or last_step is None else self._subspace.last_step[0]
        self.variables = variables._replace(mixing=self._mixing)

    def _factor(self, shift: Shift, has_units: bool, doubts: list[Tensor]) -> bool:
        """Raise λ until there is a factor, and no parameter leaps. Return whether A itself proved right."""
        matrix, residuals = self.matrix, self.residuals
        row_square = (trace := matrix.gram.trace()).div(residuals.row_count).where(trace != 0, 1.0)
        self._gradient = matrix.transpose(residuals.c)
        while True:
            factor, failure = shifted_cholesky(matrix.gram, row_square * shift.relative)
            self.row_square, failed, *faults = residuals.ranks.read(maxima=[row_square, failure, *doubts])
            if any(faults):
                return False
            if not math.isfinite(self.row_square):
                raise NotFinite
            self.shift = self.row_square * shift.relative
            self._root = matrix.root(factor, self.shift)
            self._mixing = self._root if self._subspace is None else Embedded(self._subspace, self._root)
            if not failed and (not has_units or shift.relative == shift.MOST or self._move() <= shift.most_move):
                return True
            shift.multiply(10 if failed else 3)

    def _move(self) -> float:
        """The largest of a parameter that has a unit."""
        flat, step = self.residuals.flat, self._mixing(self._root.transposed(self._gradient)) / self.shift
        pieces = zip(step.split(flat.sizes), in_layers(flat), strict=True)
        moves = torch.cat([piece for piece, is_layer in pieces if not is_layer])
        return self.residuals.ranks.read(maxima=[largest(moves).nan_to_num_(0.0)])[0]

    def constraint_rows(self) -> tuple[Tensor, Tensor] | None:
        """In a subspace, return J in the solves' variables, and the lengths of its rows before the mixing."""
        if self._subspace is None:
            return None
        return self._root.transposed(rows := self._subspace.constraint_rows), rows.norm(dim=1)

    def gradient(self, continues: bool) -> Tensor:
        """Return g in the solves' variables.

        If it `continues`, λ damps towards a share of the last step and not towards zero, as in SPRING (Goldshlager,
        Abrahamsen and Lin, 2024). In the directions that this batch does not see, the step then goes on as the earlier
        batches asked. It does not if that would cost the batch's own model over half of its gain.
        """
        own = self._root.transposed(self._gradient)
        if not continues or self._last_step is None:
            return own
        added = self._root.transposed(self.MOMENTUM * self.shift * self._last_step.to(own.dtype))
        joint = self._root(added - own)
        gain = own @ own + joint @ joint - added @ added  # 2λ times the fall of ½‖r + Ad‖²
        return own - added * (gain >= own @ own / 2)

    def hessian(self, share: float = 1.0) -> Hessian:
        """The H whose step is that `share` of Gauss–Newton's."""
        matrix, root = self.matrix, self._root
        if matrix.is_exact:
            return Hessian(share / self.shift)

        def product(v: Tensor) -> Tensor:
            u = root(v.to(matrix.gram.dtype))
            return root.transposed(matrix.transpose(matrix.apply(u)).add_(u, alpha=self.shift)).div_(share).to(v.dtype)

        return Hessian(share / self.shift, product)

    def image(self, d: Tensor) -> Tensor:
        """Return the change of the residuals that A predicts for a direction in the solves' variables."""
        return self.matrix.apply(self._root(d.to(self.matrix.gram.dtype)))

    def pullback(self, w: Tensor) -> Tensor:
        """The transpose of `image`."""
        return self._root.transposed(self.matrix.transpose(w))

    def noise_share(self) -> float:
        """Estimate the share of ‖r‖² that no smooth change of the network accounts for.

        A step with next to no damping leaves as much of noise as it does of the same values under random signs.
        """
        matrix, residuals = self.matrix, self.residuals
        r, floor = residuals.c.to(matrix.gram.dtype), 10 * residuals.row_count * torch.finfo(matrix.gram.dtype).eps
        shift = self.PROBING_SHIFT * self.shift + floor * self.row_square
        generator = torch.Generator(r.device).manual_seed(residuals.seed)
        signs = r.new_empty(self.PROBES + 1, len(r)).bernoulli_(generator=generator).mul_(2).sub_(1)
        signs[0] = 1
        own, *others = residuals.ranks.read([matrix.unexplained(signs.mul_(r), shift).square_().sum(1)])
        share = own * self.PROBES / sum(others) if sum(others) > 0 else 0.0
        return min(share, 2.0) if math.isfinite(share) else 0.0
