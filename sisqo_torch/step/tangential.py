"""The tangential step u and the dual step δ: MINRES on (10) until a termination test passes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.system import Solution, Status
from sisqo_torch.report import Outcome, Test
from sisqo_torch.step.full_system import FullSystem
from sisqo_torch.step.normal import Normal
from sisqo_torch.step.reduced_system import ReducedSystem
from sisqo_torch.step.subproblem import Subproblem
from sisqo_torch.step.termination import Measures, Tests

_MOST_SHIFTS = 8
_OUTCOMES: dict[Status, Outcome] = {Status.ITERATION_LIMIT: "iteration_limit", Status.BREAKDOWN: "breakdown"}


class Direction(NamedTuple):
    d: Tensor
    delta: Tensor
    linearized: Tensor  # c + Jd
    damped_linearized: Tensor  # c + J̃d̃
    pull: Tensor | None  # Jᵀδ, where it came for free
    measures: Measures
    test: Test | None
    outcome: Outcome
    status: Status
    iterations: int
    hessian_shift: float


class _Judge:
    """MINRES's stopping rule. It keeps the measures of the last iterate that it saw."""

    measures: Measures
    test: Test | None

    def __init__(self, system: FullSystem | ReducedSystem, tests: Tests, may_shift: bool) -> None:
        self.measure, self._interpret, self._tests, self._may_shift = system.measure, system.interpret, tests, may_shift
        self.needs_shift = False

    def accepts(self, values: list[float]) -> bool:
        self.measures = self._interpret(values)
        self.test = self._tests.passed(self.measures)
        self.needs_shift = self._may_shift and self._tests.lacks_curvature(self.measures)
        if self.needs_shift and self.measures.uHu <= 0 and self.measures.gu >= 0:
            self.test = None  # (15) lets a short u pass, but this one climbs towards a maximum
        return self.test is not None or (self.needs_shift and self._tests.residuals_are_small(self.measures))


def tangential_step(problem: Subproblem, normal: Normal, tests: Tests) -> Direction | Status:
    """Return the direction, or the solver's status if it met numbers that rule one out."""
    metric, shift, iterations = problem.metric, 0.0, 0
    reduced = tests.options.fast_solves and metric.hessian is None
    may_shift = metric.hessian is not None and metric.weights is None
    for attempt in range(_MOST_SHIFTS + 1):
        system = ReducedSystem(problem, normal) if reduced else FullSystem(problem, normal, shift)
        judge = _Judge(system, tests, may_shift)
        solution: Solution = minres(
            system,
            system.rhs,
            judge,
            max_iterations=problem.max_iterations,
            preconditioner=system.preconditioner,
            check_every=problem.check_every,
        )
        if solution.status in (Status.NOT_FINITE, Status.INDEFINITE_PRECONDITIONER):
            return solution.status
        iterations += solution.iterations
        flat = judge.needs_shift or (may_shift and solution.status is Status.BREAKDOWN)
        if judge.test is not None or not flat or attempt == _MOST_SHIFTS:
            break
        m = judge.measures
        shift = max(4 * shift, shift - 2 * m.uHu / m.uu if m.uHu < -tests.options.epsilon_u * m.uu else 1 / metric.t)

    test = judge.test
    outcome = "accepted" if test else _OUTCOMES.get(solution.status, "stationary")
    u, delta, r, extra, pull = system.unpack(solution.x, solution.residual)
    damped = normal.residual + r
    linearized = torch.add(damped, normal.w, alpha=-problem.mu).sub_(extra, alpha=math.sqrt(problem.mu))
    return Direction(
        u + normal.v,
        delta,
        linearized,
        damped,
        pull,
        judge.measures,
        test,
        "low_curvature" if shift else outcome,
        solution.status,
        iterations,
        shift,
    )
