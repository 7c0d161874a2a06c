"""Poses and solves the quadratic program with limits on any of its faces. Rows and bounded variables count alike."""

import math
from functools import partial

import torch
from torch import Tensor

from sisqo_torch.jacobian.anchor import Anchor
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.face import Face
from sisqo_torch.jacobian.face_search import Found, best_face, without_worst
from sisqo_torch.jacobian.pinned import Pinned
from sisqo_torch.jacobian.products import KeptRows
from sisqo_torch.jacobian.restriction import restricted
from sisqo_torch.jacobian.sampled_subproblem import SampledSubproblem
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.jacobian.whole import whole_solve
from sisqo_torch.linalg.roots import shifted_inverses
from sisqo_torch.options import Options

_TOLERANCE = 0.01  # of these solves; with the step's own, the signs are noise and the face swings to and fro
_ROUNDING = 4.0  # times eps and the step's length; without it a degenerate row would come and go for ever


class Pivoting:
    def __init__(self, scaled: Scaled, problem: ScaledSubproblem, options: Options, holding: float = math.inf) -> None:
        """`holding` is that of `Anchor`."""
        here, data, self._variables = scaled.linearization, problem.data, scaled.held.variables
        assert here.limits is not None
        self._problem, self._options, self._limits, self._box = problem, options, here.limits, here.flat.box
        self._start = here.values if scaled.left_alone is None else here.values - scaled.left_alone
        self._rows, self.anchor, self.iterations, self.is_settled = len(data.c), Anchor(data.y, holding), 0, False
        below, above = ([scaled.times_row_scale(self._start - limit)] for limit in here.limits)
        fixed = [here.limits.equal]
        if self._box is not None:
            index, lower, upper = self._box
            if (scale := self._variables.scale) is not None:  # a group at lr = 0 needs no holding
                moving = scale[index] > 0
                lower, upper = lower.where(moving, -math.inf), upper.where(moving, math.inf)
            inside = here.x[index]
            below.append(inside - lower)
            above.append(inside - upper)
            fixed.append(lower == upper)
        self._below, self._above = torch.cat(below).to(data.b.dtype), torch.cat(above).to(data.b.dtype)
        self.fixed = torch.cat(fixed)
        self.multipliers: Tensor | None = None  # of the rows, with the right signs, once a solve has settled the face
        self._posed: ScaledSubproblem | None = None
        self._free_moves: Tensor | None = None  # of the kept rows, under the loss alone
        length = data.hessian.t * scaled.gradient_norm + scaled.c_norm
        self._tolerance = _ROUNDING * torch.finfo(data.b.dtype).eps * length

    def first_sides(self, last: Tensor | None) -> Tensor:
        """Start from the last step's face and all that is violated."""
        data, rows = self._problem.data, self._rows
        sides, moves = torch.zeros_like(self._above), torch.zeros_like(self._above)
        if last is not None and last.shape == sides.shape:
            sides = last.to(sides)
        if self._box is not None and self._variables.mixing is None and data.hessian.product is None:
            self.is_settled = not (rows or data.ranks.sharded)  # without rows, the guess is exact
            sides = torch.cat([sides[:rows], moves[rows:]])  # the step with the last multipliers is a better guess
            moves[rows:] = self._variables.to_parameters(data.b)[self._box.places].mul_(-data.hessian.t)
        crossed = self._past_limits(moves).sign_()
        sides = torch.where(crossed != 0, crossed, sides * self._gaps(sides).isfinite())
        return data.ranks.common(sides.masked_fill_(self.fixed, 1))

    def _gaps(self, sides: Tensor) -> Tensor:
        return torch.where(sides > 0, self._above, self._below)

    def _past_limits(self, moves: Tensor) -> Tensor:
        past = (self._above + moves).clamp_min_(0).add_((self._below + moves).clamp_max_(0))
        return past.masked_fill_(past.abs() <= self._tolerance, 0)

    def posed(self, sides: Tensor, mu: float) -> ScaledSubproblem:
        """The subproblem on a face. Its `c_norm` is not set."""
        if self._posed is not None and getattr(self._posed.face, "sides", None) is sides:
            return self._posed._replace(mu=mu)
        data, rows, on, gaps = self._problem.data, self._rows, sides != 0, self._gaps(sides)
        face = Face(self._limits, self._start, sides, on[:rows].nonzero()[:, 0])
        c, b = gaps[face.index], data.b
        if len(face.index) < rows or data.ranks.sharded:  # the rows that have left take their force with them
            b = b - data.transpose(data.y.masked_fill(on[:rows], 0))
        elif self._problem.solver.saves_memory:  # the solves use it up
            b = b.clone()
        if self._box is not None and len(held := on[rows:].nonzero()[:, 0]):
            face.pinned = Pinned(self._variables, self._box.places[held], b)
            face.offset = face.pinned.offset(-gaps[rows:][held])
            c = c + face.gather(data.jacobian.apply(face.offset))
            b = face.free(b if data.hessian.product is None else b + data.hessian(face.offset))
        jacobian, solver = restricted(self._problem, face)
        data = data._replace(jacobian=jacobian, hessian=face.projected(data.hessian), c=c, b=b, y=face.gather(data.y))
        self._posed = (ScaledSubproblem if solver.sample is None else SampledSubproblem)(data, solver, mu, face)
        return self._posed

    def _solved(self, sides: Tensor, mu: float) -> Found:
        sides = self._problem.data.ranks.common(sides)
        by_gram = self._problem.solver.factored and self._box is None and self._problem.data.hessian.product is None
        duals, moves = self._from_gram(sides, mu) if by_gram else self._from_products(sides, mu)
        duals = duals * sides
        leaving = (duals < -self._tolerance / self._problem.data.hessian.t) & ~self.fixed
        crossing = self._past_limits(moves).masked_fill_(sides != 0, 0)
        wrong = (duals * leaving).mul_(self._problem.data.hessian.t)
        squares = self._problem.data.ranks.read([torch.dot(wrong, wrong), torch.dot(crossing, crossing)])
        return Found(sides, duals, leaving, crossing, squares[0] > 0, sum(squares))

    def _from_gram(self, sides: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """The same as `_from_products`, without a vector of the parameters' size."""
        (jacobian, hessian, _, _, b, y, _), gram = self._problem.data, self._problem.solver.gram
        assert isinstance(jacobian, KeptRows) and gram is not None
        rows, t, zero = jacobian.rows, hessian.t, torch.zeros_like(y)
        if self._free_moves is None:
            self._free_moves = torch.addmv(jacobian.entries @ b, gram, y[rows], beta=-t, alpha=t)
        places = sides[rows].nonzero()[:, 0]
        gaps = torch.add(self._gaps(sides), y, alpha=t * mu * self.anchor.share(mu))
        block, reached = gram[places], (gaps[rows] + self._free_moves)[places]
        w = shifted_inverses(block[:, places])(mu)(reached)
        self.iterations += 1
        return zero.index_copy(0, rows[places], w / t), zero.index_copy(0, rows, self._free_moves - w @ block)

    def _from_products(self, sides: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """Return the multipliers on a face, and how far its direction moves each row and bounded variable."""
        data, posed = self._problem.data, self.posed(sides, mu)
        tolerance = min(posed.solver.normal_tolerance, _TOLERANCE)
        solver = posed.solver._replace(normal_tolerance=tolerance, needs_multipliers=True)
        face, whole = posed.face, whole_solve(self.anchor.taken_from(posed)._replace(solver=solver), self._options)
        self.iterations += whole.iterations
        d, duals = face.whole(whole.d), face.spread(self.anchor.added_to(whole.y, posed))
        moves = data.jacobian.apply(d)
        if self._box is not None:
            moves = torch.cat([moves, self._variables.to_parameters(d)[self._box.places]])
            duals = torch.cat([duals, self.bound_multipliers(posed, data.transpose(duals - data.y) + data.hessian(d))])
        return duals, moves

    def bound_multipliers(self, posed: ScaledSubproblem, change: Tensor) -> Tensor:
        """For each bounded variable, given what has been added to g + Jᵀy."""
        assert isinstance(face := posed.face, Face)
        on = face.sides[self._rows :] != 0
        zero = change.new_zeros(len(on))
        if face.pinned is None:
            return zero
        return zero.masked_scatter_(on, face.pinned.multipliers(self._problem.data.b + change))

    def settled(self, sides: Tensor, mu: float, most_solves: int) -> Tensor:
        """Return the sides of the solution, or the best guess after `most_solves`."""
        if not most_solves:
            return sides
        ranks = self._problem.data.ranks
        best = best_face(partial(self._solved, mu=mu), sides, most_solves, ranks)
        self.is_settled = not best.error
        self.multipliers = (best.duals * best.sides)[: self._rows] if self.is_settled else None
        # The next step's search starts from here, and would otherwise fail in the same way.
        return ranks.common(without_worst(best, ranks)) if best.sides is sides and best.any_leaving else best.sides
