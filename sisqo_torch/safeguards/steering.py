"""Stiffens a quasi-Newton H where the step would otherwise follow the loss away from the constraints.

Damping leaves them a penalty of weight 1/(tμ). Where the loss is flat or concave, t grows without bound, and the loss
then outweighs them. As in Byrd, Nocedal and Waltz's steering rules, a step must keep a share of the gain in feasibility
that it could have had without the loss.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.jacobian.whole import whole_solve
from sisqo_torch.options import Options
from sisqo_torch.safeguards.damping import NormalSolve, solvable_damping
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.parts import Damping, Direction, Normal, Search
from sisqo_torch.step.step_size import MeritModel

_KEPT_GAIN = 0.1
_MOST_TRIALS, _STIFFENING = 10, 5.0
_SLIGHT = 100.0  # times the least damping
_REACH = 3.0  # times the last step


class _Forecast(NamedTuple):
    violation: float
    length: float


class Unsteered(Part):
    """The paper's choice."""

    restores = False  # the step went to feasibility, with multipliers that tell nothing of the Lagrangian's curvature

    def around(self, inner: Damping[ScaledSubproblem]) -> Damping[ScaledSubproblem]:
        return inner

    def search(self, inner: Search[ScaledSubproblem, Move]) -> Search[ScaledSubproblem, Move]:
        return inner

    def learn(self, move: Move, beta: float) -> None:
        """Update the state."""


class Steering(Unsteered):
    # With limits, a direction that the search has to cut short was found on the wrong face, so its length is bounded.
    reach = Kept("step_reach", math.inf)

    def __init__(self, state: State, scaled: Scaled, options: Options) -> None:
        super().__init__(state)
        self._scaled, self._options = scaled, options

    def around(self, inner: Damping[ScaledSubproblem]) -> Damping[ScaledSubproblem]:
        self._inner = inner
        return self

    def search(self, inner: Search[ScaledSubproblem, Move]) -> Search[ScaledSubproblem, Move]:
        self._search = inner
        return self

    def bounded(self, problem: ScaledSubproblem, solve: NormalSolve) -> tuple[ScaledSubproblem, Normal]:
        data, lossless, iterations = problem.data, None, 0
        for trial in range(_MOST_TRIALS + 1):
            posed, normal = self._inner.bounded(problem, solve)
            iterations += normal.iterations
            if trial == _MOST_TRIALS or (math.isinf(self.reach) and _is_slight(posed)):
                break
            found = self._forecast(posed)
            if self._will_do(found, lossless or _Forecast(0.0, 0.0)):
                break
            if lossless is None:
                alone = problem._replace(data=data._replace(b=torch.zeros_like(data.b), y=torch.zeros_like(data.y)))
                lossless = self._forecast(self._inner.bounded(alone, solve)[0])
                if self._will_do(found, lossless):
                    continue
            hessian = problem.data.hessian
            problem = problem._replace(data=data._replace(hessian=hessian._replace(t=hessian.t / _STIFFENING)))
        self.restores = self._scaled.is_far and normal.predicted_norm > posed.data.c_norm / 2
        return posed, normal._replace(iterations=iterations)

    def _forecast(self, posed: ScaledSubproblem) -> _Forecast:
        whole = whole_solve(posed, self._options)
        step = self._in_units(self._scaled.to_step(posed.face.whole(whole.d)))
        yy, square = posed.data.ranks.read([torch.dot(whole.y, whole.y)], [torch.dot(step, step)])
        return _Forecast(posed.data.hessian.t * posed.mu * math.sqrt(yy), math.sqrt(square))

    def _in_units(self, step: Tensor) -> Tensor:
        units = self._scaled.linearization.units
        return step if units is None else step / units

    def _will_do(self, found: _Forecast, lossless: _Forecast) -> bool:
        c_norm = self._scaled.c_norm
        slack = self._scaled.noise + math.sqrt(self._scaled.linearization.eps) * found.length
        gains = found.violation <= c_norm - _KEPT_GAIN * max(c_norm - lossless.violation, 0.0) + slack
        return gains and found.length <= self.reach + 2 * lossless.length

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        return self._search.measure(problem, direction)

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        """The merit model counts only the gain that is real, and not what the damping absorbs."""
        if not _is_slight(problem):
            c, predicted = self._scaled.c, direction.vectors.predicted
            square, overlap = problem.data.ranks.read([torch.dot(predicted, predicted), torch.dot(c, predicted)])
            if (left := math.sqrt(square)) < model.measures.c_norm:
                measures = model.measures._replace(linear_norm=left)
                tau = merit_parameter(model.tau, measures, model.options)
                model = model._replace(tau=tau, overlap=overlap, measures=measures)
        return self._search.along(problem, direction, model)

    def learn(self, move: Move, beta: float) -> None:
        here = self._scaled.linearization
        if here.limits is not None and move.step is not None:
            length = here.ranks.read(maxima=[self._in_units(move.step).norm()])[0] / beta
            self.reach = _REACH * (length if move.size.alpha < beta / 2 else max(self.reach, length))


def _is_slight(problem: ScaledSubproblem) -> bool:
    return problem.mu <= _SLIGHT * solvable_damping(problem)
