"""The trust radius of the normal step, and the damping that keeps the step inside it (Moré, 1978)."""

import math
from dataclasses import dataclass

import torch

from sisqo_torch.globalization.trial import Move
from sisqo_torch.linalg.gram import solvable_damping
from sisqo_torch.linalg.system import Status
from sisqo_torch.qp.program import NormalSolution
from sisqo_torch.state import Part


def rounding_damping(eps: float) -> float:
    """With less, long normal steps chase the rounding in c."""
    return min(1e5 * eps**2, 1e-3)


@dataclass
class TrustRegion(Part):
    POOR, GOOD = 0.75, 0.25  # shares of the promised gain that were lost (Nocedal and Wright, 2006, Algorithm 4.1)
    MOST_FALL = 3.0  # of μ per step (Nielsen, 1999)
    MOST_DAMPING = 1e12  # the constraints have long ceased to count

    radius: float = math.inf
    damping: float = 0.0

    def first_damping(self, least: float, dtype: torch.dtype) -> float:
        return max(self.damping, least, solvable_damping(dtype))

    def limited(self, first: float, most: float = math.inf) -> float:
        """Return the radius, which starts at `first`."""
        self.radius = min(first if math.isinf(self.radius) else self.radius, most)
        return self.radius

    def learn(self, solution: NormalSolution, move: Move, uu: float = 0.0, status: Status = Status.CONVERGED) -> None:
        """`uu` is the squared length of the tangential step, and `status` that of its solve."""
        normal, mu = solution.normal, solution.problem.mu
        if length := solution.owed_length:  # the way to a limit that is not yet reached counts as tangential
            gain = length / normal.length * max(solution.problem.data.c_norm - normal.predicted_norm, 0.0)
            self._resize(length, gain, move, uu + normal.length**2 - length**2, solution.problem.data.c_norm)
        wanted = max(solution.damping_to_fit(self.radius), mu / self.MOST_FALL)
        if Status.ITERATION_LIMIT in (normal.status, status):
            wanted = max(wanted, min(2 * mu, 1e-2))  # more damping makes the solves easier
        eps = torch.finfo(normal.w.dtype).eps
        if normal.length < 100 * eps * normal.w_norm:  # contradictory rows make w so long that v is only its rounding
            wanted = max(wanted, math.sqrt(eps))
        self.damping = min(wanted, self.MOST_DAMPING)

    def shrink(self, solution: NormalSolution) -> None:
        """After a step that was refused."""
        self.damping, self.radius = solution.problem.mu, min(self.radius, solution.normal.length or self.radius) / 4

    def _resize(self, length: float, gain: float, move: Move, uu: float, c_norm: float) -> None:
        """Compare the normal step's promised gain with the true change in c.

        Curvature is quadratic in the step, so v answers for its share of the squared length. Were it charged with
        all of the excess, a noisy tangential step would shrink the radius to nothing.
        """
        alpha, vv = move.size.alpha, length**2
        gain, lost = alpha * gain, move.excess * vv / (vv + uu)
        if lost > self.POOR * gain + 1e-9 * c_norm or (move.shortened and vv > uu):
            self.radius = max(min(self.radius, length) * min(max(alpha, 0.1), 0.5), math.ulp(1.0))
        elif lost <= self.GOOD * gain and length > 0.3 * self.radius:
            self.radius *= 2
