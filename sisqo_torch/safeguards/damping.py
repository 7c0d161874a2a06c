"""Damping, and the trust radius that it enforces on the normal step."""

import math
from collections.abc import Callable

import torch

from sisqo_torch.flat import release
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.linalg.system import Solution, Status
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Normal

NormalSolve = Callable[[ScaledSubproblem], Normal]

_MOST_RESOLVES = 12  # each at least doubles the factor by which μ rises
_AIM = 0.7  # of the radius, so that the next step seldom needs a second solve
_MOST_FALL = 3.0  # of μ per step, for the same reason
_MOST_DAMPING = 1e12  # the constraints have long ceased to count
_POOR, _GOOD = 0.75, 0.25  # shares of the promised gain that were lost: a trust region's usual thresholds


def solvable_damping(problem: ScaledSubproblem) -> float:
    """The solves amplify their rounding by 1/μ."""
    return 1e-12 if problem.data.c.dtype == torch.float64 else 1e-6


class Undamped(Part):
    """The paper's choice, for a J of full rank."""

    radius = Kept("trust_radius", math.inf)

    def first_damping(self, problem: ScaledSubproblem) -> float:
        return 0.0

    def bounded(self, problem: ScaledSubproblem, solve: NormalSolve) -> tuple[ScaledSubproblem, Normal]:
        """A μ that `problem` already has takes the place of the first."""
        problem = problem._replace(mu=problem.mu or self.first_damping(problem))
        return problem, solve(problem)

    def learn(self, problem: ScaledSubproblem, normal: Normal, move: Move, uu: float, status: Status) -> None:
        """`uu` is the squared length of the tangential step, and `status` that of its solve."""


class RelativeFloor(Undamped):
    """A given μ, for a search that bounds the step by itself. Rounding's share is measured against JJᵀ as it is."""

    def __init__(self, state: State, wanted: float, rounding: float) -> None:
        super().__init__(state)
        self._wanted, self._rounding = wanted, rounding

    def first_damping(self, problem: ScaledSubproblem) -> float:
        data, gram = problem.data, problem.solver.gram
        if gram is None:
            image = data.transpose(torch.ones_like(data.c).bernoulli_(generator=torch.Generator(data.c.device)) * 2 - 1)
            rows, trace = data.ranks.read([torch.ones_like(data.c).sum()], [torch.dot(image, image)])
        else:
            rows, (trace,) = len(gram), data.ranks.read([gram.trace()])
        least = max(self._rounding, 4 * torch.finfo(data.c.dtype).eps) * (trace / rows if trace else 1.0)
        return max(self._wanted, least)


class TrustRegion(Undamped):
    mu = Kept("damping", 0.0)

    def __init__(self, state: State, first_radius: float, least_damping: float, most_radius: float = math.inf) -> None:
        super().__init__(state)
        self._least = least_damping
        self.radius = min(first_radius if math.isinf(self.radius) else self.radius, most_radius)

    def first_damping(self, problem: ScaledSubproblem) -> float:
        return max(self.mu, self._least, solvable_damping(problem))

    def bounded(self, problem: ScaledSubproblem, solve: NormalSolve) -> tuple[ScaledSubproblem, Normal]:
        """Raise μ until the normal step fits the radius. Clipping it instead would keep its least reliable parts."""
        problem, iterations = problem._replace(mu=max(problem.mu, self.first_damping(problem))), 0
        for attempt in range(_MOST_RESOLVES + 1):
            normal = _without_overshoot(problem, solve(problem))
            iterations += normal.iterations
            if problem.face.owed(normal.length) <= self.radius or attempt == _MOST_RESOLVES:
                break
            problem = problem._replace(mu=max(self._damping_to_fit(problem, normal), problem.mu * 2 ** (attempt + 1)))
            release(normal.v)  # the next solve needs its room
        return problem, normal._replace(iterations=iterations)

    def _damping_to_fit(self, problem: ScaledSubproblem, normal: Normal) -> float:
        """The μ that would give the length aimed at, if v lay along a single singular vector of J."""
        sigma_squared = (normal.length / normal.w_norm) ** 2 if normal.w_norm else 0.0
        length = problem.face.owed(normal.length)
        return (sigma_squared + problem.mu) * length / (_AIM * self.radius) - sigma_squared

    def learn(self, problem: ScaledSubproblem, normal: Normal, move: Move, uu: float, status: Status) -> None:
        if normal.length and (share := problem.face.owed(normal.length) / normal.length):
            # The way to a limit that is not yet reached counts as tangential.
            due = normal._replace(length=share * normal.length, predicted_norm=share * normal.predicted_norm)
            self._resize(share * problem.data.c_norm, due, move, uu + (1 - share**2) * normal.length**2)
        wanted = max(self._damping_to_fit(problem, normal), problem.mu / _MOST_FALL)
        if Status.ITERATION_LIMIT in (normal.status, status):
            wanted = max(wanted, min(2 * problem.mu, 1e-2))  # more damping makes the solves easier
        eps = torch.finfo(normal.w.dtype).eps
        if normal.length < 100 * eps * normal.w_norm:  # contradictory rows make w so long that v is only its rounding
            wanted = max(wanted, math.sqrt(eps))
        self.mu = min(wanted, _MOST_DAMPING)

    def _resize(self, c_norm: float, normal: Normal, move: Move, uu: float) -> None:
        """Compare the normal step's promised gain with the true change in c.

        Curvature is quadratic in the step, so v answers for its share of the squared length. Were it charged with
        all of the excess, a noisy tangential step would shrink the radius to nothing.
        """
        alpha, vv = move.size.alpha, normal.length**2
        gain, lost = alpha * max(c_norm - normal.predicted_norm, 0.0), move.excess * vv / (vv + uu)
        if lost > _POOR * gain + 1e-9 * c_norm or (move.shortened and vv > uu):
            self.radius = max(min(self.radius, normal.length) * min(max(alpha, 0.1), 0.5), math.ulp(1.0))
        elif lost <= _GOOD * gain and normal.length > 0.3 * self.radius:
            self.radius *= 2


def _without_overshoot(problem: ScaledSubproblem, normal: Normal) -> Normal:
    """Shorten v to where ‖c + Jv‖ is least, if it would raise that.

    With contradictory rows the extra variables account for nearly all the gain, and an inexact v can do harm unseen.
    """
    c = problem.data.c
    if normal.predicted_norm <= problem.data.c_norm:
        return normal
    moved = torch.add(normal.residual, normal.w, alpha=-problem.mu).sub_(c)  # Jv
    slope, square = problem.data.ranks.read([-torch.dot(c, moved), torch.dot(moved, moved)])
    share = min(max(slope / square, 0.0), 1.0) if square > 0 else 0.0
    solution = Solution(normal.w, (1 - share) * moved - normal.residual, normal.iterations, normal.status)
    return problem.described(share * normal.v, solution)
