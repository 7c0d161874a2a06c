"""The search for a sum of squares: a step is corrected for curvature, and judged by its measured reduction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.gauss_newton import GaussNewton, Shift
from sisqo_torch.derivatives.residuals import check_same_batch
from sisqo_torch.globalization.trial import Evaluation, Move, evaluated
from sisqo_torch.linalg.system import NotFinite, Status
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Solution
from sisqo_torch.qp.whole import whole_solve
from sisqo_torch.ranks import Reading
from sisqo_torch.step.step_size import StepSize


class Verdict(NamedTuple):
    """On the whole step."""

    is_spent: bool  # it promised little
    is_poor: bool  # it kept little of its promise
    y_norm: float
    loss: float  # ‖r‖² before it
    reached: Tensor  # r after the step that was taken


class _Values(NamedTuple):
    residuals: Tensor
    c: Tensor


class _Visit(NamedTuple):
    d: Tensor
    alpha: float
    step: Tensor
    evaluation: Evaluation
    errors: _Values  # of the linearization
    fall: float  # of ‖r‖²
    missed: float  # the square of `errors.residuals`
    c_norm: float
    length: float


class Levenberg:
    """The merit function is that of the damped problem, ½‖r‖² plus a quadratic penalty.

    Well beyond the predicted ‖c‖ the penalty goes on linearly, as the paper's does: at the weights that exact
    constraints need, a quadratic one would refuse every step along them.
    """

    ACCEPTED, POOR, GOOD, EXACT = 0.1, 0.4, 0.75, 0.9  # true reductions over the predicted one (Moré, 1978)
    MOST_TRIALS, SHORTENING = 8, 0.4
    MOST_CORRECTIONS = 6  # each costs an evaluation, a small part of a factorization,
    LEAST_GAIN = 0.05  # and must gain this share of the predicted reduction
    QUADRATIC_REACH = 3.0  # times the predicted ‖c‖
    SPENT = 1e-2  # a predicted reduction, over the merit function
    SUSPECT = 0.25  # of ‖r‖²: the residuals of another batch would be further than this from the linearization
    SLACK = 1e-3  # λ‖d‖² over ‖Ad‖²: below it, λ is not what holds the step back

    def __init__(self, solution: Solution, model: GaussNewton, options: Options) -> None:
        self._solution, self._model, self._options, self._iterations = solution, model, options, 0
        self._scaled, self._residuals = solution.scaled, model.residuals
        self._r = model.residuals.c.to(model.matrix.gram.dtype)

    def search(self, beta: float, shift: Shift, most_fall: float) -> tuple[Move, Verdict]:
        """Also adapt λ, which may fall by the factor `most_fall`."""
        solution, scaled, model, r, alpha = self._solution, self._scaled, self._model, self._r, beta
        d, predicted = solution.d, solution.direction.vectors.predicted
        image = model.image(d)
        sizes = self._request([predicted, solution.y], [(r, r), (r, image), (image, image)], d)
        for trial in range(self.MOST_TRIALS):
            linear = _Values(torch.add(r, image, alpha=alpha), scaled.c.lerp(predicted, alpha))
            left = self._request([linear.c], [])
            first = self._visit(alpha * d, alpha, linear)
            (whole_left, yy, rr, slope, square, dd), left_norm = sizes.values, math.sqrt(left.values[0])
            if not trial:
                if not math.isfinite(square + dd):
                    raise NotFinite
                restraint = model.shift * dd - square if model.matrix.is_exact else square  # λ‖step‖²
                self._set_penalty(math.sqrt(whole_left), math.sqrt(yy), slope + square + restraint)
                rounding = self._rounding(rr)
            promised = -alpha * slope - alpha**2 * square / 2 + self._before - self._penalty(left_norm)
            best = self._corrected(first, linear, promised - rounding, left_norm)
            ratio = (self._reduction(best) + rounding) / (max(promised, 0.0) + rounding) if rounding else 1.0
            if not trial:
                shift.judge_linearization(first.missed, alpha**2 * square + rounding)
                if not best.missed <= self.SUSPECT * rr:
                    check_same_batch(self._residuals)
                is_spent = promised <= self.SPENT * (rr / 2 + self._before)
                verdict = Verdict(is_spent, not ratio > self.POOR, math.sqrt(yy), rr, self._residuals.c)
                held_back = promised > rounding and (restraint > self.SLACK * square or not is_spent)
                if verdict.is_poor or solution.direction.status is Status.ITERATION_LIMIT:  # λ eases the solves too
                    shift.multiply(1.5 if ratio > self.ACCEPTED else 3)
                elif ratio > self.GOOD and held_back:
                    shift.multiply(1 / min(5 if self._reduction(first) > self.EXACT * promised else 2, most_fall))
            if ratio > self.ACCEPTED:
                reached = (best.errors.residuals + linear.residuals).to(self._residuals.c.dtype)
                size, excess = StepSize(alpha, alpha, beta), max(best.c_norm - left_norm - scaled.noise, 0.0)
                found = best.step, size, excess, best is not first, self._iterations, bool(trial)
                return Move(*found, best.c_norm, best.length, best.evaluation), verdict._replace(reached=reached)
            shift.multiply(2 if trial else 1)
            alpha *= self.SHORTENING
        check_same_batch(self._residuals)
        return Move(excess=math.inf, iterations=self._iterations), verdict

    def _request(self, rows: list[Tensor], residuals: list[tuple[Tensor, Tensor]], *others: Tensor) -> Reading:
        """Ask for squared norms of rows, products of residuals, and squared norms of `others`."""
        sums = [self._residuals.ranks.total(torch.dot(*pair)) for pair in residuals]
        return self._scaled.linearization.ranks.request([z @ z for z in rows], [*sums, *(z @ z for z in others)])

    def _set_penalty(self, left_norm: float, y_norm: float, cost: float) -> None:
        scaled, problem = self._scaled, self._solution.problem
        self._reach = self.QUADRATIC_REACH * left_norm + scaled.noise
        self._weight = 1 / (problem.data.hessian.t * problem.mu) if problem.mu else 0.0
        # The multipliers leave out what the normal step costs the loss, and without damping there is no penalty.
        gained = scaled.c_norm - left_norm
        self._slope = 2 * max(y_norm, cost / gained) if not problem.mu and gained > 0 else 0.0
        self._before = self._penalty(scaled.c_norm)

    def _penalty(self, c_norm: float) -> float:
        inner = min(c_norm, self._reach)
        return self._weight * inner * (c_norm - inner / 2) + self._slope * c_norm

    def _reduction(self, visit: _Visit) -> float:
        reduction = visit.fall / 2 + self._before - self._penalty(visit.c_norm)
        return reduction if math.isfinite(reduction) else -math.inf

    def _rounding(self, rr: float) -> float:
        """That of the merit function: from the residuals themselves, from the parameters, and from c."""
        scaled, residuals, count = self._scaled, self._residuals, self._residuals.row_count
        spread = self._model.row_square * count / len(residuals.x)
        noise = residuals.eps * (math.sqrt(rr) + scaled.x_norm * math.sqrt(spread))
        return noise * (math.sqrt(rr / count) + noise) + self._penalty(scaled.c_norm + scaled.noise) - self._before

    def _visit(self, d: Tensor, alpha: float, linear: _Values) -> _Visit:
        r, step = self._r, self._scaled.to_step(d)
        evaluation, c = evaluated(self._solution, step, alpha)
        residuals = self._residuals.value_at(evaluation.x).to(r.dtype)
        if self._residuals.ranks.size > 1:
            self._residuals.ranks.read()  # an error on one rank stops all
        errors = _Values(residuals - linear.residuals, c - linear.c)
        pairs = [(r - residuals, r + residuals), (errors.residuals, errors.residuals)]
        cc, fall, missed, dd = self._request([c], pairs, step).values
        return _Visit(d, alpha, step, evaluation, errors, fall, missed, cc**0.5, dd**0.5)

    def _corrected(self, best: _Visit, linear: _Values, promised: float, left_norm: float) -> _Visit:
        """Solve again for what the linearization missed, and extrapolate from those solves (Anderson, 1965)."""
        scaled, model, length = self._scaled, self._model, best.length
        face, problem = self._solution.face, self._solution.problem
        targets, errors = [], []
        for _ in range(self.MOST_CORRECTIONS * self._options.correction):
            reduction = self._reduction(best)
            is_feasible = best.c_norm <= max(2 * left_norm, scaled.c_norm / 10, scaled.noise)
            if reduction == -math.inf or (reduction >= self.EXACT * promised and is_feasible):
                break
            b, c = face.free(model.pullback(best.errors.residuals).to(best.d.dtype)), face.restricted(best.errors.c)
            data = problem.data._replace(hessian=face.projected(model.hessian()), b=b, c=c, y=torch.zeros_like(c))
            solved = whole_solve(problem._replace(data=data), self._options)
            self._iterations += solved.iterations
            targets.append(best.d + solved.d)
            errors.append(best.errors)
            found = self._visit(self._extrapolated(targets, errors), best.alpha, linear)
            if not (self._reduction(found) > reduction and found.length <= 2 * length):
                break
            best, last = found, best
            if self._reduction(best) - reduction < self.LEAST_GAIN * promised and best.c_norm > last.c_norm / 2:
                break
        return best

    def _extrapolated(self, targets: list[Tensor], errors: list[_Values]) -> Tensor:
        """Mix the targets with the weights that would make the errors least."""
        if len(targets) == 1:
            return targets[0]
        residuals, c = (torch.stack(column) for column in zip(*errors, strict=True))
        weight = self._weight or self._model.shift / self._residuals.eps
        gram = self._residuals.ranks.total(residuals @ residuals.T)
        gram += self._scaled.linearization.ranks.total(c @ c.T) * weight
        gram.diagonal().mul_(1 + 1e3 * torch.finfo(gram.dtype).eps)
        weights = torch.linalg.solve_ex(gram, gram.new_ones(len(gram))).result
        return (weights / weights.sum()).nan_to_num_(0.0, 0.0, 0.0).to(targets[0].dtype) @ torch.stack(targets)
