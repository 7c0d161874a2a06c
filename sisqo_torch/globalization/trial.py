"""The true constraints at the end of a step, and the second-order correction of what the linearization missed."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.options import Options
from sisqo_torch.qp.program import NormalSolution
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.step_size import StepSize

MOST_TRIALS = 30  # each is at most a fraction of the last, so by then the step is lost in rounding
_LINEAR, _HARMLESS = 0.03, 0.3  # steps that are lengthened past both set off bursts of violation
_WORTH_CORRECTING = 0.1  # of the predicted violation; a smaller error is not worth a solve


class Evaluation(NamedTuple):
    """A point, and what the constraints returned there."""

    x: Tensor
    values: Tensor


class Move(NamedTuple):
    """What a search along a direction came to."""

    step: Tensor | None = None  # in the parameters' own variables
    size: StepSize = StepSize(0.0, 0.0, 0.0)
    excess: float = 0.0  # how far ‖c‖ exceeds its linear prediction, beyond rounding; infinite if nothing would do
    corrected: bool = False
    iterations: int = 0  # spent on corrections
    shortened: bool = False  # the constraints' curvature ruled out the first trial
    error: float = 0.0  # of the linearization at the trial point
    length: float = 0.0
    evaluation: Evaluation | None = None  # at its end, or there but for a correction
    lipschitz: float = 0.0
    jacobian_lipschitz: float = 0.0

    def is_linear(self, scaled: Scaled) -> bool:
        """Whether the error was slight beside the step, or beside the violation that was there anyway."""
        return self.error <= _LINEAR * self.length + _HARMLESS * scaled.c_norm + scaled.noise


def evaluated(solution: NormalSolution, step: Tensor, alpha: float) -> tuple[Evaluation, Tensor]:
    """Return the constraints after `step`, which is the share α of the whole, and the scaled c there."""
    linearization = solution.scaled.linearization
    values = linearization.value_at(point := linearization.flat.inside(linearization.x + step))
    return Evaluation(point, values), solution.face.residual(values, alpha)


class Trial:
    """The point x + αd. The linearization gives `predicted` for the whole of d."""

    def __init__(self, solution: NormalSolution, d: Tensor, predicted: Tensor, alpha: float, corrects: bool) -> None:
        scaled, solver = solution.scaled, solution.problem.solver
        self._solution, self.alpha, self._corrects = solution, alpha, corrects
        self._d, predicted = (d, predicted) if alpha == 1 else (alpha * d, scaled.c.lerp(predicted, alpha))
        self.step, self.corrected, self.iterations = scaled.to_step(self._d), False, 0
        self.evaluation, self._reached = evaluated(solution, self.step, alpha)
        error = self._reached - predicted
        self._error = solution.face.restricted(error)
        rows = [self._reached, predicted, error, self._error]
        if corrects and solver.factored:  # it is cheaper to solve for every trial than to read the host again
            assert solver.inverse is not None and solver.gram is not None
            self._w = solver.inverse(self._error)
            removed = solver.gram.apply(self._w)
            rows += [self._reached - removed, self._w, removed]
        stacked = torch.stack(rows)
        *products, square = scaled.linearization.ranks.read([stacked @ stacked.T], [torch.dot(self._d, self._d)])
        if not math.isfinite(square):
            raise NotFinite
        self._norms, self._overlap = list(map(math.sqrt, products[:: len(rows) + 1])), products[-2]
        # The first is not finite outside the domain of c. The last is that of the error on the face.
        self.reached_norm, self.predicted_norm, self.error_norm, self.face_norm = self._norms[:4]
        self.length = math.sqrt(square)

    @property
    def excess(self) -> float:
        noise = self._solution.scaled.noise
        return max(self.reached_norm - self.predicted_norm - noise, 0.0) if math.isfinite(self.error_norm) else math.nan

    @property
    def is_wild(self) -> bool:
        """Whether c grew in a way that the linearization says nothing about, or is not finite."""
        c_norm, noise = self._solution.scaled.c_norm, self._solution.scaled.noise
        return not (self.reached_norm <= c_norm + noise or self.error_norm <= self.length + noise)

    def correct(self, options: Options, verify: bool = True) -> None:
        """Add a normal step on the error (Fletcher, 1982). Unless asked to `verify` it, trust the linearization."""
        scaled = self._solution.scaled
        is_slight = self.face_norm <= max(scaled.noise, _WORTH_CORRECTING * self.predicted_norm)
        if not self._corrects or self.is_wild or is_slight:
            return
        v, length, reached_norm = self._correction(options)
        if not length <= self.length:  # then it is not of second order
            return
        step, evaluation = scaled.to_step(v.add_(self._d)), self.evaluation
        if verify:
            evaluation, after = evaluated(self._solution, step, self.alpha)
            reached_norm = math.sqrt(scaled.linearization.ranks.read([torch.dot(after, after)])[0])
        if not verify or reached_norm < self.reached_norm:
            self.step, self.evaluation, self.reached_norm, self.corrected = step, evaluation, reached_norm, True

    def _correction(self, options: Options) -> tuple[Tensor, float, float]:
        """Return it, its length, and ‖c‖ after it by the linearization."""
        problem, self.iterations = self._solution.problem, 1
        if problem.solver.factored:
            return problem.data.transpose(self._w).neg_(), math.sqrt(max(self._overlap, 0.0)), self._norms[4]
        # J has changed by about this much over the step, so smaller singular values are not to be trusted.
        change = 2 * self.face_norm / max(self.length, self.face_norm)
        mu = problem.mu and problem.mu + change**2
        normal = normal_step(problem.aimed_at(self._error, self.face_norm)._replace(mu=mu), options)
        reached, self.iterations = torch.add(normal.residual, normal.w, alpha=-mu), normal.iterations
        reached.sub_(self._error).add_(self._reached)
        return normal.v, normal.length, math.sqrt(problem.data.ranks.read([torch.dot(reached, reached)])[0])

    def move(self, size: StepSize, shortened: bool) -> Move:
        found = self.step, size, self.excess, self.corrected, self.iterations, shortened
        return Move(*found, error=self.face_norm, length=self.length, evaluation=self.evaluation)
