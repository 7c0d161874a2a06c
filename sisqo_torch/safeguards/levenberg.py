"""The search for a sum of squares: a step is corrected for curvature, and judged by its measured reduction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.gauss_newton import GaussNewton
from sisqo_torch.derivatives.residuals import check_same_batch
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.jacobian.whole import whole_solve
from sisqo_torch.linalg.system import NotFinite, Status
from sisqo_torch.options import Options
from sisqo_torch.safeguards.trial import Move, value_after
from sisqo_torch.step.parts import Direction
from sisqo_torch.step.step_size import MeritModel, StepSize

_MOST_CORRECTIONS = 6  # each costs an evaluation, a small part of a factorization,
_LEAST_GAIN = 0.05  # and must gain this share of the predicted reduction
_ACCEPTED, _POOR, _GOOD, _EXACT = 0.1, 0.4, 0.75, 0.9  # true reductions over the predicted one
_MOST_TRIALS, _SHORTENING = 8, 0.4
_QUADRATIC_REACH = 3.0  # times the predicted ‖c‖
_SPENT = 1e-2  # a predicted reduction, over the merit function
_SUSPECT = 0.25  # of ‖r‖²: the residuals of another batch would be further than this from the linearization
_SLACK = 1e-3  # λ‖d‖² over ‖Ad‖²: below it, λ is not what holds the step back


class _Values(NamedTuple):
    residuals: Tensor
    c: Tensor


class _Visit(NamedTuple):
    d: Tensor
    alpha: float
    step: Tensor
    errors: _Values  # of the linearization
    reduction: float
    c_norm: float
    length: float
    missed: float  # the square of `errors.residuals`


class Levenberg:
    """The merit function is that of the damped problem, ½‖r‖² plus a quadratic penalty.

    Well beyond the predicted ‖c‖ the penalty goes on linearly, as the paper's does: at the weights that exact
    constraints need, a quadratic one would refuse every step along them.
    """

    scaled: Scaled

    def __init__(self, curvature: GaussNewton, options: Options, most_fall: float) -> None:
        """λ may fall by the factor `most_fall`."""
        self._curvature, self._options, self._most_fall = curvature, options, most_fall
        self._residuals, self._iterations = curvature.residuals, 0
        self.is_spent = self.is_poor = False  # the whole step promised little, or kept little of its promise
        self.y_norm = self.loss = 0.0
        self.reached: Tensor = self._residuals.c

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        return 0.0, 0.0  # α does not depend on ξ or φ

    def _squares(self, residuals: list[tuple[Tensor, Tensor]], rows: list[Tensor], *others: Tensor) -> list[float]:
        """Read products of residuals, and squared norms of rows and of `others`, in one transfer."""
        sums = [self._residuals.ranks.total(torch.dot(*pair)) for pair in residuals]
        values = self.scaled.linearization.ranks.read([z @ z for z in rows], [*sums, *(z @ z for z in others)])
        return values[len(rows) : len(rows) + len(sums)] + values[: len(rows)] + values[len(rows) + len(sums) :]

    def _penalty(self, c_norm: float) -> float:
        inner = min(c_norm, self._reach)
        return self._weight * inner * (c_norm - inner / 2) + self._slope * c_norm

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        scaled, d, curvature = self.scaled, direction.vectors.d, self._curvature
        self._r = r = self._residuals.c.to(curvature.matrix.gram.dtype)
        image, predicted = curvature.image(d), direction.vectors.predicted
        y = problem.data.y + direction.vectors.delta
        rr, slope, square, left, yy, dd = self._squares([(r, r), (r, image), (image, image)], [predicted, y], d)
        if not math.isfinite(square + dd):
            raise NotFinite
        restraint = curvature.shift * dd - square if curvature.matrix.is_exact else square  # λ‖step‖²
        self._reach = _QUADRATIC_REACH * math.sqrt(left) + scaled.noise
        self._weight = 1 / (problem.data.hessian.t * problem.mu) if problem.mu else 0.0
        # The multipliers leave out what the normal step costs the loss, and without damping there is no penalty.
        gained, self._slope = scaled.c_norm - math.sqrt(left), 0.0
        if not problem.mu and gained > 0:
            self._slope = 2 * max(math.sqrt(yy), (slope + square + restraint) / gained)
        self.y_norm, self.loss = math.sqrt(yy), rr
        self._before, alpha = self._penalty(scaled.c_norm), model.beta
        rounding = self._rounding(rr)
        for trial in range(_MOST_TRIALS):
            linear = _Values(torch.add(r, image, alpha=alpha), scaled.c.lerp(predicted, alpha))
            left_norm = math.sqrt(left) if alpha == 1 else math.sqrt(self._squares([], [linear.c])[0])
            promised = -alpha * slope - alpha**2 * square / 2 + self._before - self._penalty(left_norm)
            first = self._visit(problem, alpha * d, alpha, linear)
            best = self._corrected(problem, first, linear, promised - rounding, left_norm)
            ratio = (best.reduction + rounding) / (max(promised, 0.0) + rounding) if rounding else 1.0
            if not trial:
                curvature.judge_linearization(first.missed, alpha**2 * square + rounding)
                if not best.missed <= _SUSPECT * rr:
                    check_same_batch(self._residuals)
                self.is_spent, self.is_poor = promised <= _SPENT * (rr / 2 + self._before), not ratio > _POOR
                held_back = promised > rounding and (restraint > _SLACK * square or not self.is_spent)
                if self.is_poor or direction.status is Status.ITERATION_LIMIT:  # a larger λ eases the solves too
                    curvature.relative_shift *= 1.5 if ratio > _ACCEPTED else 3
                elif ratio > _GOOD and held_back:
                    curvature.relative_shift /= min(5 if first.reduction > _EXACT * promised else 2, self._most_fall)
            if ratio > _ACCEPTED:
                self.reached = (best.errors.residuals + linear.residuals).to(self.reached.dtype)
                size, excess = StepSize(alpha, alpha, model.beta), max(best.c_norm - left_norm - scaled.noise, 0.0)
                move = Move(best.step, size, excess, best is not first, self._iterations, bool(trial))
                return move._replace(error=best.c_norm, length=best.length)
            curvature.relative_shift *= 2 if trial else 1
            alpha *= _SHORTENING
        check_same_batch(self._residuals)
        return Move(excess=math.inf, iterations=self._iterations)

    def _rounding(self, rr: float) -> float:
        """That of the merit function: from the residuals themselves, from the parameters, and from c."""
        scaled, residuals, count = self.scaled, self._residuals, self._residuals.row_count
        spread = self._curvature.row_square * count / len(residuals.x)
        noise = residuals.eps * (math.sqrt(rr) + scaled.x_norm * math.sqrt(spread))
        return noise * (math.sqrt(rr / count) + noise) + self._penalty(scaled.c_norm + scaled.noise) - self._before

    def _visit(self, problem: ScaledSubproblem, d: Tensor, alpha: float, linear: _Values) -> _Visit:
        scaled, r = self.scaled, self._r
        step = scaled.to_step(d)
        residuals = self._residuals.value_at(self._residuals.x + step).to(r.dtype)
        c = value_after(scaled, problem, step, alpha)
        self._residuals.ranks.read()  # an error on one rank stops all
        errors = _Values(residuals - linear.residuals, c - linear.c)
        pairs = [(r - residuals, r + residuals), (errors.residuals, errors.residuals)]
        fall, missed, cc, dd = self._squares(pairs, [c], step)
        reduction = fall / 2 + self._before - self._penalty(math.sqrt(cc))
        reduction = reduction if math.isfinite(reduction) else -math.inf
        return _Visit(d, alpha, step, errors, reduction, cc**0.5, dd**0.5, missed)

    def _corrected(
        self, problem: ScaledSubproblem, best: _Visit, linear: _Values, promised: float, left_norm: float
    ) -> _Visit:
        """Solve again for what the linearization missed, and extrapolate from those solves as Anderson does."""
        scaled, curvature, length, face = self.scaled, self._curvature, best.length, problem.face
        hessian = face.projected(curvature.hessian(whole=True))
        posed = problem.data._replace(hessian=hessian, y=torch.zeros_like(problem.data.y))
        targets, errors = [], []
        for _ in range(_MOST_CORRECTIONS * self._options.correction):
            feasible = best.c_norm <= max(2 * left_norm, scaled.c_norm / 10, scaled.noise)
            if best.reduction == -math.inf or (best.reduction >= _EXACT * promised and feasible):
                break
            b, c = face.free(curvature.pullback(best.errors.residuals).to(best.d.dtype)), face.gather(best.errors.c)
            solved = whole_solve(problem._replace(data=posed._replace(b=b, c=c)), self._options)
            self._iterations += solved.iterations
            targets.append(best.d + solved.d)
            errors.append(best.errors)
            found = self._visit(problem, self._extrapolated(targets, errors), best.alpha, linear)
            if not (found.reduction > best.reduction and found.length <= 2 * length):
                break
            best, last = found, best
            if best.reduction - last.reduction < _LEAST_GAIN * promised and best.c_norm > last.c_norm / 2:
                break
        return best

    def _extrapolated(self, targets: list[Tensor], errors: list[_Values]) -> Tensor:
        """Mix the targets with the weights that would make the errors least."""
        if len(targets) == 1:
            return targets[0]
        residuals, c = (torch.stack(column) for column in zip(*errors, strict=True))
        gram = self._residuals.ranks.total(residuals @ residuals.T)
        gram += self.scaled.linearization.ranks.total(c @ c.T) * (
            self._weight or self._curvature.shift / self._residuals.eps
        )
        gram.diagonal().mul_(1 + 1e3 * torch.finfo(gram.dtype).eps)
        weights = torch.linalg.solve_ex(gram, gram.new_ones(len(gram))).result
        return (weights / weights.sum()).nan_to_num_(0.0, 0.0, 0.0).to(targets[0].dtype) @ torch.stack(targets)
