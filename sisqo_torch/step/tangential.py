"""The tangential step u and the dual step δ: MINRES on (10) until a termination test passes."""

from sisqo_torch.linalg.system import Status
from sisqo_torch.step.parts import Direction, Ending, Normal, Subproblem
from sisqo_torch.step.termination import Measures, Test, Tests

_MOST_SHIFTS = 8  # each is at least four times the last
_OUTCOMES: dict[Status, Ending] = {Status.ITERATION_LIMIT: "iteration_limit", Status.BREAKDOWN: "breakdown"}


class _Judge:
    """The solver's stopping rule. It keeps the measures of the last iterate that it saw."""

    measures: Measures
    test: Test | None

    def __init__(self, tests: Tests, may_shift: bool) -> None:
        self._tests, self._may_shift, self.needs_shift = tests, may_shift, False

    def __call__(self, measures: Measures) -> bool:
        self.measures, self.test = measures, self._tests.passed(measures)
        self.needs_shift = self._may_shift and self._tests.lacks_curvature(measures)
        if self.needs_shift and measures.uHu <= 0 and measures.gu >= 0:
            self.test = None  # (15) lets a short u pass, but this one climbs towards a maximum
        return self.test is not None or (self.needs_shift and self._tests.residuals_are_small(measures))


def tangential_step(problem: Subproblem, normal: Normal, tests: Tests) -> Direction:
    """The paper assumes that H is positive on the null space of J. Where it proves not to be, it is shifted."""
    hessian, shift, iterations = problem.data.hessian, 0.0, 0
    for attempt in range(_MOST_SHIFTS + 1):
        judge = _Judge(tests, may_shift=not hessian.is_positive)
        solved = problem.tangential(normal, shift, judge)
        iterations += solved.iterations
        flat = judge.needs_shift or (not hessian.is_positive and solved.status is Status.BREAKDOWN)
        if judge.test is not None or not flat or attempt == _MOST_SHIFTS:
            break
        m = judge.measures
        shift = max(4 * shift, shift - 2 * m.uHu / m.uu if m.uHu < -tests.options.epsilon_u * m.uu else 1 / hessian.t)

    outcome = "low_curvature" if shift else "accepted" if judge.test else _OUTCOMES.get(solved.status, "stationary")
    return Direction(solved.vectors, judge.measures, judge.test, outcome, solved.status, iterations, shift)
