"""Finds the face on which the quadratic program with limits has its solution. Rows and bounds count alike."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sisqo_torch.qp.face import Face
from sisqo_torch.qp.face_search import Found, best_face, without_worst
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.qp.whole import Whole
from sisqo_torch.ranks import Reading
from sisqo_torch.step.parts import Hessian


class ActiveSet:
    ROUNDING = 4.0  # times eps and the step's length; without it a degenerate row would come and go for ever

    def __init__(self, scaled: Scaled, last: Tensor | None) -> None:
        """`last` holds the sides of the last step's face."""
        linearization = scaled.linearization
        assert linearization.limits is not None
        self._scaled, self._box, self._rows = scaled, linearization.flat.box, len(scaled.c)
        below, above = (
            scaled.times_row_scale(scaled.start - limit).to(scaled.c.dtype) for limit in linearization.limits
        )
        self.fixed = linearization.limits.equal
        if self._box is not None:
            index, lower, upper = self._box
            if (scale := scaled.jacobian.variables.scale) is not None:  # a group at lr = 0 needs no holding
                moving = scale[index] > 0
                lower, upper = lower.where(moving, -math.inf), upper.where(moving, math.inf)
            inside = linearization.x[index]
            below, above = torch.cat([below, inside - lower]), torch.cat([above, inside - upper])
            self.fixed = torch.cat([self.fixed, lower == upper])
        self._below, self._above = below, above
        self._last = last.to(above) if last is not None and last.shape == above.shape else torch.zeros_like(above)
        self._face: Face | None = None
        self._sizes: tuple[Face, Reading] | None = None
        self._begun: tuple[Face, Found] | None = None
        self.is_settled = False
        self.multipliers: Tensor | None = None  # of the rows, with the right signs, once a solve has settled the face

    def face(self, sides: Tensor) -> Face:
        if self._face is None or self._face.sides is not sides:
            self._face = Face(self._scaled, sides, self._gaps(sides))
        return self._face

    def sizes(self, face: Face) -> Reading:
        """‖c‖² on the face, the inequalities' last ‖y‖², and the numbers of inequalities and bounds on the face."""
        assert face.sides is not None
        if self._sizes is None or self._sizes[0] is not face:
            on, ranks = face.sides.abs().masked_fill_(self.fixed, 0), self._scaled.linearization.ranks
            y = self._scaled.y.masked_fill(self.fixed[: self._rows], 0)
            sums = [torch.dot(face.c, face.c), torch.dot(y, y), on[: self._rows].sum()]
            self._sizes = face, ranks.request(sums, [on[self._rows :].sum()])
        return self._sizes[1]

    def begin(self, t: float | Tensor, mu: float, anchored: float) -> Face:
        """Solve on the first face, for H = I/t, a factored JJᵀ and no bounds. The verdict comes with the next read."""
        self._prepare(t)
        face = self.face(self._guess(self._last, 0.0))
        self._begun = face, self._judged(face, *self._from_gram(face, t, mu, anchored))
        self.sizes(face)
        return face

    def first_sides(self, hessian: Hessian) -> Tensor:
        """Start from the last step's face and all that is violated."""
        self.is_settled = False
        if self._begun is not None and (sides := self._begun[0].sides) is not None:
            return sides
        scaled, rows, variables = self._scaled, self._rows, self._scaled.jacobian.variables
        self._prepare(hessian.t)
        if self._box is None or variables.mixing is not None or hessian.product is not None:
            return self._guess(self._last, 0.0)
        # For the bounds, the step with the last multipliers is a better guess. Without rows it is exact.
        self.is_settled = not (rows or scaled.linearization.ranks.sharded)
        sides, moves = self._last.clone(), torch.zeros_like(self._last)
        sides[rows:], moves[rows:] = 0, variables.to_parameters(scaled.b)[self._box.places].mul_(-hessian.t)
        return self._guess(sides, moves)

    def _prepare(self, t: float | Tensor) -> None:
        scaled = self._scaled
        c_norm, y_norm, b_norm = torch.stack(scaled.squares[:3]).sqrt_()
        length = scaled.linearization.ranks.highest(y_norm.maximum(b_norm).mul_(t).add_(c_norm))
        self._tolerance = length.mul_(self.ROUNDING * torch.finfo(length.dtype).eps)
        self._free_moves: Tensor | None = None  # of the rows, under the loss alone

    def _guess(self, sides: Tensor, moves: Tensor | float) -> Tensor:
        crossed = self._past_limits(moves).sign_()
        sides = torch.where(crossed != 0, crossed, sides * (self._gaps(sides).abs() < math.inf))
        return self._scaled.linearization.ranks.common(sides.masked_fill_(self.fixed, 1))

    def _gaps(self, sides: Tensor) -> Tensor:
        return torch.where(sides > 0, self._above, self._below)

    def _past_limits(self, moves: Tensor | float) -> Tensor:
        past = (self._above + moves).clamp_min_(0).add_((self._below + moves).clamp_max_(0))
        return past.masked_fill_(past.abs() <= self._tolerance, 0)

    def settled(
        self,
        sides: Tensor,
        hessian: Hessian,
        mu: float,
        anchored: float,
        solve: Callable[[Face], Whole] | None,
        most_solves: int,
    ) -> Tensor:
        """Return the sides of the solution, or the best guess after `most_solves`.

        `solve` gives the solution on a face. Without it, that comes from JJᵀ alone, which must be factored. The share
        `anchored` of the last multipliers is not damped.
        """
        ranks = self._scaled.linearization.ranks

        def judge(sides: Tensor) -> Found:
            begun, self._begun = self._begun, None
            if begun is not None and begun[0].sides is sides:
                return begun[1]
            face = self.face(ranks.common(sides))
            if solve is None:
                return self._judged(face, *self._from_gram(face, hessian.t, mu, anchored))
            return self._judged(face, *self._from_direction(face, hessian, solve(face)))

        best = best_face(judge, sides, most_solves, solve is None, ranks)
        self.is_settled = not best.error
        self.multipliers = (best.duals * best.sides)[: self._rows].div_(hessian.t) if self.is_settled else None
        # The next step's search starts from here, and would otherwise fail in the same way.
        return (
            ranks.common(without_worst(best, ranks)) if best.sides is sides and best.squares.values[0] else best.sides
        )

    def _judged(self, face: Face, duals: Tensor, moves: Tensor) -> Found:
        assert (sides := face.sides) is not None
        duals = duals * sides
        leaving = (duals < -self._tolerance).masked_fill_(self.fixed, False)
        crossing = self._past_limits(moves).masked_fill_(sides != 0, 0)
        wrong = duals * leaving
        squares = self._scaled.linearization.ranks.request([torch.dot(wrong, wrong), torch.dot(crossing, crossing)])
        return Found(sides, duals, leaving, crossing, squares)

    def _from_gram(self, face: Face, t: float | Tensor, mu: float, anchored: float) -> tuple[Tensor, Tensor]:
        """The same as `_from_direction`, without a vector of the parameters' size."""
        scaled, gram = self._scaled, self._scaled.jacobian.gram
        assert gram is not None
        if self._free_moves is None:
            self._free_moves = gram.apply(scaled.y).sub_(scaled.jacobian.products.apply(scaled.b)).mul_(t)
        reached = face.restricted(self._free_moves) + face.c
        w = face.factored(mu)(reached.add_(face.y * t, alpha=mu * anchored) if anchored else reached)
        return w, self._free_moves - gram.apply(w)

    def _from_direction(self, face: Face, hessian: Hessian, whole: Whole) -> tuple[Tensor, Tensor]:
        """Return t times the multipliers, and how far the direction moves each row and bounded variable."""
        scaled, d, duals = self._scaled, face.whole(whole.d), whole.y
        moves = scaled.jacobian.products.apply(d)
        if self._box is not None:
            moves = torch.cat([moves, scaled.jacobian.variables.to_parameters(d)[self._box.places]])
            duals = torch.cat([duals, bound_multipliers(face, duals, hessian(d))])
        return duals * hessian.t, moves


def bound_multipliers(face: Face, y: Tensor, Hd: Tensor | float = 0.0) -> Tensor:
    """Those that cancel most of g + Jᵀy + Hd, for each bounded variable."""
    scaled = face.scaled
    assert face.sides is not None
    on = face.sides[len(y) :] != 0
    if face.pinned is None:
        return y.new_zeros(len(on))
    change = scaled.linearization.ranks.total(scaled.jacobian.products.local_transpose(y - scaled.y))
    return y.new_zeros(len(on)).masked_scatter_(on, face.pinned.multipliers(scaled.b + change + Hd))
