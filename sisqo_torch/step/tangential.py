"""The tangential step u and the dual step δ: MINRES on (10) until a termination test passes."""

from sisqo_torch.linalg.system import Status
from sisqo_torch.report import Outcome, Test
from sisqo_torch.step.parts import Direction, Normal, Subproblem, TangentialSystem
from sisqo_torch.step.termination import Measures, Tests

_MOST_SHIFTS = 8  # each is at least four times the last
_OUTCOMES: dict[Status, Outcome] = {Status.ITERATION_LIMIT: "iteration_limit", Status.BREAKDOWN: "breakdown"}


class _Judge:
    """MINRES's stopping rule. It keeps the measures of the last iterate that it saw."""

    measures: Measures
    test: Test | None

    def __init__(self, system: TangentialSystem, tests: Tests, may_shift: bool) -> None:
        self.measure, self._interpret, self._tests, self._may_shift = system.measure, system.interpret, tests, may_shift
        self.needs_shift = False

    def accepts(self, values: list[float]) -> bool:
        self.measures = self._interpret(values)
        self.test = self._tests.passed(self.measures)
        self.needs_shift = self._may_shift and self._tests.lacks_curvature(self.measures)
        if self.needs_shift and self.measures.uHu <= 0 and self.measures.gu >= 0:
            self.test = None  # (15) lets a short u pass, but this one climbs towards a maximum
        return self.test is not None or (self.needs_shift and self._tests.residuals_are_small(self.measures))


def tangential_step(problem: Subproblem, normal: Normal, tests: Tests) -> Direction:
    """The paper assumes that H is positive on the null space of J. Where it proves not to be, it is shifted."""
    hessian, shift, iterations = problem.data.hessian, 0.0, 0
    for attempt in range(_MOST_SHIFTS + 1):
        system = problem.tangential_system(normal, shift)
        judge = _Judge(system, tests, may_shift=not hessian.is_positive)
        solution = problem.solve(system, judge)
        iterations += solution.iterations
        flat = judge.needs_shift or (not hessian.is_positive and solution.status is Status.BREAKDOWN)
        if judge.test is not None or not flat or attempt == _MOST_SHIFTS:
            break
        m = judge.measures
        shift = max(4 * shift, shift - 2 * m.uHu / m.uu if m.uHu < -tests.options.epsilon_u * m.uu else 1 / hessian.t)

    outcome = "low_curvature" if shift else "accepted" if judge.test else _OUTCOMES.get(solution.status, "stationary")
    return Direction(system.unpack(solution), judge.measures, judge.test, outcome, solution.status, iterations, shift)
