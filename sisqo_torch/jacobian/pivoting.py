"""Finds the face on which the quadratic program with limits has its solution, by solving it on one after another.

Rows and bounded variables are treated alike. One leaves the face if its multiplier has the wrong sign, and joins it if
the direction crosses its limit. All do so at once, which mostly takes two or three solves from the last step's face.
That can cycle, so once it stops gaining, the dual method of Lawson and Hanson takes over, which cannot.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.face import Face
from sisqo_torch.jacobian.pinned import Pinned
from sisqo_torch.jacobian.products import KeptRows
from sisqo_torch.jacobian.restriction import restricted
from sisqo_torch.jacobian.sampled_subproblem import SampledSubproblem
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.jacobian.whole import whole_solve
from sisqo_torch.linalg.roots import shifted_inverses
from sisqo_torch.options import Options

_PATIENCE = 2  # solves that may fail to lower the number of changes that are due
_TOLERANCE = 0.01  # of these solves; with the step's own, the signs are noise and the face swings to and fro
_ROUNDING = 100.0  # times eps and the step's length; without it a degenerate row would come and go for ever


class Found(NamedTuple):
    """The solution on one face."""

    duals: Tensor  # times their sides, so the right sign is positive
    leaving: Tensor
    joining: Tensor  # the sides that are crossed


class Pivoting:
    def __init__(self, scaled: Scaled, problem: ScaledSubproblem, options: Options) -> None:
        here, data, self._variables = scaled.linearization, problem.data, scaled.held.variables
        assert here.limits is not None
        self._problem, self._options, self._limits, self._box = problem, options, here.limits, here.flat.box
        self._start = here.values if scaled.left_alone is None else here.values - scaled.left_alone
        self._rows, self.iterations, self.is_settled = len(data.c), 0, False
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
        crossed = self._crossed(moves)
        sides = torch.where(crossed != 0, crossed, sides * self._gaps(sides).isfinite())
        return sides.masked_fill_(self.fixed, 1)

    def _gaps(self, sides: Tensor) -> Tensor:
        return torch.where(sides > 0, self._above, self._below)

    def _crossed(self, moves: Tensor) -> Tensor:
        up, down = self._above + moves > self._tolerance, self._below + moves < -self._tolerance
        return up.to(moves.dtype) - down.to(moves.dtype)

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
        by_gram = self._problem.solver.factored and self._box is None and self._problem.data.hessian.product is None
        duals, moves = self._from_gram(sides, mu) if by_gram else self._from_products(sides, mu)
        duals = duals * sides
        leaving = (duals < -self._tolerance / self._problem.data.hessian.t) & ~self.fixed
        return Found(duals, leaving, self._crossed(moves).masked_fill_(sides != 0, 0))

    def _from_gram(self, sides: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """The same as `_from_products`, without a vector of the parameters' size."""
        (jacobian, hessian, _, _, b, y, _), gram = self._problem.data, self._problem.solver.gram
        assert isinstance(jacobian, KeptRows) and gram is not None
        rows, t, zero = jacobian.rows, hessian.t, torch.zeros_like(y)
        if self._free_moves is None:
            self._free_moves = torch.addmv(jacobian.entries @ b, gram, y[rows], beta=-t, alpha=t)
        places = sides[rows].nonzero()[:, 0]
        block, reached = gram[places], (self._gaps(sides)[rows] + self._free_moves)[places]
        w = shifted_inverses(block[:, places])(mu)(reached)
        self.iterations += 1
        return zero.index_copy(0, rows[places], w / t), zero.index_copy(0, rows, self._free_moves - w @ block)

    def _from_products(self, sides: Tensor, mu: float) -> tuple[Tensor, Tensor]:
        """Return the multipliers on a face, and how far its direction moves each row and bounded variable."""
        data, posed = self._problem.data, self.posed(sides, mu)
        solver = posed.solver._replace(normal_tolerance=min(posed.solver.normal_tolerance, _TOLERANCE))
        face, whole = posed.face, whole_solve(posed._replace(solver=solver), self._options)
        self.iterations += whole.iterations
        d, duals = face.whole(whole.d), face.spread(whole.y)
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
        ranks, fewest, patience = self._problem.data.ranks, math.inf, _PATIENCE
        duals = torch.zeros_like(sides)
        for _ in range(most_solves):
            found = self._solved(sides, mu)
            leaving, joining = ranks.read([found.leaving.sum().to(sides.dtype), found.joining.abs().sum()])
            self.is_settled = not leaving + joining
            self.multipliers = (found.duals * sides)[: self._rows] if self.is_settled else None
            if self.is_settled:
                break
            if patience >= 0:
                patience = _PATIENCE if leaving + joining < fewest else patience - 1
                fewest = min(fewest, leaving + joining)
            if patience >= 0 or not leaving:
                sides, duals = sides.masked_fill(found.leaving, 0) + found.joining, found.duals.clamp_min(0)
                continue
            # Go from multipliers of the right sign towards the solution, as far as keeps them so.
            reach = torch.where(found.leaving, duals / (duals - found.duals), 1.0)
            share = -ranks.read(maxima=[-torch.cat([reach, reach.new_ones(1)]).min()])[0]
            first = found.leaving & (reach <= share)
            sides, duals = sides.masked_fill(first, 0), duals.lerp(found.duals, share).clamp_min_(0) * ~first
        return sides
