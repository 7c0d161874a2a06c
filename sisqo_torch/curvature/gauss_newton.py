"""For the loss ½‖r‖²: g = Aᵀr and H = AᵀA + λI, where A is the Jacobian of the residuals r."""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.base import InUnits, Point, Variables
from sisqo_torch.curvature.residual_matrix import hold
from sisqo_torch.curvature.units import in_layers
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import explaining
from sisqo_torch.groups import Groups
from sisqo_torch.linalg.roots import shifted_cholesky
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import largest
from sisqo_torch.state import Kept, State
from sisqo_torch.step.parts import Hessian

FIRST_SHIFT = 0.1
_MOST_SHIFT = 1e12
_MOMENTUM = 0.5
_FIRST_MOVE = 0.9  # in units
_LINEAR, _CURVED = 1e-3, 1e-1  # squares of the linearization's error over the change that it predicts
_PROBES, _PROBING_SHIFT = 4, 1e-4  # the latter over λ


class GaussNewton(InUnits):
    """A root of H⁻¹ changes the variables so that H is λI, or close to it where only a sample of A is factored."""

    is_diagonal = False

    relative_shift = Kept("gauss_newton_shift", FIRST_SHIFT)  # λ over the mean squared length of A's rows
    most_move = Kept("gauss_newton_longest_move", _FIRST_MOVE)

    def __init__(
        self,
        state: State,
        groups: Groups,
        residuals: Linearization,
        budget: int,
        share: float,
        last_step: Tensor | None,
    ) -> None:
        """The tangential step is `share` times the learning rate times that of Gauss–Newton."""
        super().__init__(state, groups)
        self.residuals, self._budget, self.share = residuals, budget, share * groups.lr
        self.is_averaged, self._last_step = share < 1, last_step

    def model(self, point: Point) -> tuple[Tensor, Variables]:
        residuals = self.residuals
        with explaining(residuals):
            self.measure_units(point.linearization, residuals)
            scale = self.restoration_variables().scale
            self.matrix = matrix = hold(residuals, scale, self._budget)
            (trace,) = residuals.ranks.read(maxima=[matrix.gram.trace()])
            if not math.isfinite(trace):
                raise NotFinite
        self.row_square, eps = trace / residuals.row_count or 1.0, torch.finfo(matrix.gram.dtype).eps
        # Below the first bound λ is lost in the Gram matrix, and below the second the step would follow A's rounding.
        least = residuals.row_count * max(eps, residuals.eps**2)
        self.relative_shift = min(max(self.relative_shift, least), _MOST_SHIFT)
        gradient = matrix.transpose(residuals.c)
        while True:
            self.shift = self.row_square * self.relative_shift
            factor, failure = shifted_cholesky(matrix.gram, self.shift)
            self._root = matrix.root(factor, self.shift)
            moves = [] if point.linearization.units is None else [self._largest_move(gradient)]
            failed, *moved = residuals.ranks.read(maxima=[failure, *moves])
            if not failed and not (moved and moved[0] > self.most_move and self.relative_shift < _MOST_SHIFT):
                break
            self.relative_shift *= 10 if failed else 3
        if self._last_step is not None:
            gradient = gradient - self._momentum(self._last_step, gradient, scale)
        if scale is not None:
            gradient = torch.where(scale > 0, gradient / scale, 0.0)
        return gradient + point.force, Variables(scale, self._root)

    def _largest_move(self, gradient: Tensor) -> Tensor:
        """Of a parameter that has a unit. One that leaps or crosses zero often lands where it has no effect."""
        flat, step = self.groups.flat, self._root(self._root.transposed(gradient)) / self.shift
        pieces = zip(step.split(flat.sizes), in_layers(flat), strict=True)
        return largest(torch.cat([piece for piece, is_layer in pieces if not is_layer]))

    def judge_linearization(self, missed: float, predicted: float) -> None:
        """Both are squared changes of the residuals. Those that are linear need no bound on the move."""
        if missed <= _LINEAR * predicted:
            self.most_move = min(10 * self.most_move, _MOST_SHIFT)
        elif not missed <= _CURVED * predicted:
            self.most_move = _FIRST_MOVE

    def _momentum(self, step: Tensor, gradient: Tensor, scale: Tensor | None) -> Tensor:
        """Damp towards a share of the last step, and not towards zero, as SPRING does (Goldshlager et al., 2024).

        In the directions that this batch does not see, the step then goes on as the earlier batches asked. It does
        not if that would cost the batch's own model over half of its gain.
        """
        step = step if scale is None else torch.where(scale > 0, step / scale, 0.0)
        push = _MOMENTUM * self.shift * step.to(gradient.dtype)
        own, added = (self._root.transposed(vector) for vector in (gradient, push))
        joint = self._root(added - own)
        gain = own @ own + joint @ joint - added @ added  # 2λ times the fall of ½‖r + Ad‖²
        return push * (gain >= own @ own / 2)

    def hessian(self, whole: bool = False) -> Hessian:
        share, matrix, root = 1.0 if whole else self.share, self.matrix, self._root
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
        shift = _PROBING_SHIFT * self.shift + floor * self.row_square
        generator = torch.Generator(r.device).manual_seed(residuals.seed)
        signs = r.new_empty(_PROBES + 1, len(r)).bernoulli_(generator=generator).mul_(2).sub_(1)
        signs[0] = 1
        own, *others = residuals.ranks.read(matrix.unexplained(signs.mul_(r), shift).square_().sum(1).unbind())
        share = own * _PROBES / sum(others) if sum(others) > 0 else 0.0
        return min(share, 2.0) if math.isfinite(share) else 0.0
