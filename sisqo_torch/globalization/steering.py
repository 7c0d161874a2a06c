"""Stiffens a quasi-Newton H where the step would otherwise follow the loss away from the constraints.

Damping leaves them a penalty of weight 1/(tμ). Where the loss is flat or concave, t grows without bound, and the loss
then outweighs them. As in the steering rules of Byrd, Nocedal and Waltz (2008), a step must keep a share of the gain in
feasibility that it could have had without the loss.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from sisqo_torch.globalization.trial import Move
from sisqo_torch.linalg.gram import solvable_damping
from sisqo_torch.qp.program import QuadraticProgram, Solution
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.state import Part
from sisqo_torch.step.parts import Hessian
from sisqo_torch.step.termination import Tests


class _Forecast(NamedTuple):
    violation: float = 0.0
    length: float = 0.0  # in units


@dataclass
class Steering(Part):
    KEPT_GAIN = 0.1  # their ε₁
    MOST_TRIALS, STIFFENING = 10, 5.0
    REACH = 3.0  # times the last step

    # With limits, a direction that the search has to cut short was found on the wrong face, so its length is bounded.
    reach: float = math.inf

    def solve(self, program: QuadraticProgram, hessian: Hessian, radius: float, tests: Tests) -> Solution:
        lossless, solution = None, program.solve(hessian, radius, tests)
        for _ in range(self.MOST_TRIALS):
            if math.isinf(self.reach) and _is_slightly_damped(solution):
                break
            found = _forecast(solution)
            if lossless is None and not self._will_do(found, _Forecast(), program.scaled):
                lossless = _forecast(program.without_loss().solve(hessian, radius, tests))
            if lossless is None or self._will_do(found, lossless, program.scaled):
                break
            hessian = hessian._replace(t=hessian.t / self.STIFFENING)
            solution = program.solve(hessian, radius, tests)
        return solution

    def _will_do(self, found: _Forecast, lossless: _Forecast, scaled: Scaled) -> bool:
        slack = scaled.noise + math.sqrt(scaled.linearization.eps) * found.length
        gains = found.violation <= scaled.c_norm - self.KEPT_GAIN * max(scaled.c_norm - lossless.violation, 0.0) + slack
        return gains and found.length <= self.reach + 2 * lossless.length

    def learn(self, scaled: Scaled, move: Move, beta: float) -> None:
        linearization = scaled.linearization
        if linearization.limits is not None and move.step is not None:
            length = linearization.ranks.read(maxima=[scaled.jacobian.variables.in_units(move.step).norm()])[0] / beta
            self.reach = self.REACH * (length if move.size.alpha < beta / 2 else max(self.reach, length))


def only_restores(solution: Solution) -> bool:
    """Whether the step leaves most of a large violation. Its multipliers then tell nothing of the curvature."""
    return solution.scaled.is_far and solution.normal.predicted_norm > solution.problem.data.c_norm / 2


def _forecast(solution: Solution) -> _Forecast:
    scaled, predicted = solution.scaled, solution.direction.vectors.predicted
    step = scaled.jacobian.variables.in_units(scaled.to_step(solution.d))
    squares = scaled.linearization.ranks.read([torch.dot(predicted, predicted)], [torch.dot(step, step)])
    return _Forecast._make(map(math.sqrt, squares))


def _is_slightly_damped(solution: Solution) -> bool:
    return solution.problem.mu <= 100 * solvable_damping(solution.scaled.c.dtype)
