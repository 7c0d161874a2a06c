"""The one solver that every optimizer's step goes through.

    minimize  gᵀd + ½dᵀHd + dist²(c + Jd, [lower, upper])/(2tμ)   with x + d within the bounds

It finds the active set, raises μ until the normal step fits the trust radius, and then takes the paper's tangential
step on that face.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.route import Needs
from sisqo_torch.linalg import system
from sisqo_torch.linalg.gram import solvable_damping
from sisqo_torch.linalg.system import Checks, Operator, checked_product
from sisqo_torch.qp.active_set import ActiveSet
from sisqo_torch.qp.face import Face
from sisqo_torch.qp.reduced_system import DirectSolves
from sisqo_torch.qp.sampled_subproblem import SampledSubproblem
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.qp.subproblem import ScaledSubproblem, Solver
from sisqo_torch.qp.whole import Whole, whole_solve
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.parts import Direction, Hessian, Normal, Quadratic
from sisqo_torch.step.tangential import tangential_step
from sisqo_torch.step.termination import Tests

_NORMAL_TOLERANCE = 0.1  # the paper's


class Effort(NamedTuple):
    """What an optimizer spends on a damped solve, unless the options say."""

    max_iterations: int
    plain_tolerance: float = _NORMAL_TOLERANCE  # of a normal solve that has no preconditioner
    direct_faces: int = 200  # solves in the search for the active set, with JJᵀ factored
    iterative_faces: int = 20  # and without
    first_checks: tuple[int, int] = (1, 1)  # the iterations at which the normal and the tangential solve may first stop


@dataclass
class NormalSolution:
    """The normal step on the face that was found."""

    scaled: Scaled
    face: Face
    hessian: Hessian  # on all directions
    problem: ScaledSubproblem
    normal: Normal
    cg_iterations: int  # of all the solves so far
    violated_share: float = 1.0  # of the face's ‖c‖; the rest is room that the step will use up
    free_length: float = math.inf  # the most of a normal step that this room can account for

    @property
    def owed_length(self) -> float:
        """The part of the normal step that answers to the trust radius."""
        return max(self.violated_share * self.normal.length, self.normal.length - self.free_length)

    def damping_to_fit(self, radius: float) -> float:
        """The μ that would give a length just inside `radius`, if v lay along one singular vector (Hebden, 1973)."""
        sigma_squared = (self.normal.length / self.normal.w_norm) ** 2 if self.normal.w_norm else 0.0
        return (sigma_squared + self.problem.mu) * self.owed_length / (QuadraticProgram.AIM * radius) - sigma_squared


@dataclass(kw_only=True)
class Solution(NormalSolution):
    direction: Direction  # on the face
    y: Tensor  # y + δ, in scaled rows
    active_set: ActiveSet | None

    @cached_property
    def d(self) -> Tensor:
        return self.face.whole(self.direction.vectors.d)

    @property
    def Jt_delta(self) -> Tensor:
        """The change in Jᵀy, in the scaled variables."""
        if self.active_set is None and self.direction.vectors.Jt_delta is not None:
            return self.direction.vectors.Jt_delta
        return self.problem.data.ranks.total(self.scaled.jacobian.products.local_transpose(self.y - self.scaled.y))


class QuadraticProgram:
    AIM = 0.7  # of the radius, so that the next step seldom needs a second solve
    MOST_RESOLVES = 12  # each at least doubles the factor by which μ rises
    MOST_ROUNDS, SAME_DAMPING = 3, 2.0  # the face depends on μ, which the trust radius may raise
    FACE_TOLERANCE = 0.01  # of the solves that choose it; with the step's own, the signs are noise

    def __init__(
        self,
        scaled: Scaled,
        needs: Needs,
        effort: Effort,
        mu: float,
        sides: Tensor | None = None,
        anchor: float = math.inf,
    ) -> None:
        """`sides` is the last active set. Past the damping `anchor`, the active rows give way no further.

        Damping relaxes a row by tμy. The loss would then push through the limits, which calls for a longer normal step
        and so for more damping still. As in an augmented Lagrangian, a share of the last y counts as part of g instead.
        """
        self.scaled, self.needs, self.effort, self.mu, self._anchor = scaled, needs, effort, mu, anchor
        self._active_set = None if scaled.linearization.limits is None else ActiveSet(scaled, sides)
        self._sides, self._all_rows = sides, Face(scaled)
        self._is_factored = scaled.jacobian.gram is not None and needs.preconditions
        self._direct: tuple[Face, float, DirectSolves] | None = None

    def begin(self, t: float | Tensor) -> None:
        """For H = I/t, start what needs no value from the host, so that one read may serve the whole solve."""
        if not self._is_factored or self.scaled.linearization.flat.box is not None:
            return
        face = self._all_rows
        if self._active_set is not None:
            mu = max(self.mu, solvable_damping(self.scaled.c.dtype))
            face = self._active_set.begin(t, mu, self._anchored(mu))
        self._direct_solves(face, self.mu)

    def without_loss(self) -> "QuadraticProgram":
        scaled = copy.copy(self.scaled)
        scaled.b, scaled.y = torch.zeros_like(scaled.b), torch.zeros_like(scaled.y)
        return QuadraticProgram(scaled, self.needs, self.effort, self.mu, self._sides)

    def solve(self, hessian: Hessian, radius: float, tests: Tests) -> Solution:
        found = self.normal_step(hessian, radius)
        direction = tangential_step(found.problem, found.normal, tests)
        y = found.face.y + direction.vectors.delta
        return Solution(**vars(found), direction=direction, y=y, active_set=self._active_set)

    def normal_step(self, hessian: Hessian, radius: float) -> NormalSolution:
        if (active_set := self._active_set) is None:
            return self._within(radius, self._all_rows, hessian, self.mu)
        mu, sides, self._iterations = self.mu, active_set.first_sides(hessian), 0
        is_exact = active_set.is_settled
        for _ in range(self.MOST_ROUNDS):
            sides = sides if is_exact else self._settled(active_set, sides, hessian, mu)
            found = self._within(radius, active_set.face(sides), hessian, mu)
            if found.problem.mu <= self.SAME_DAMPING * mu:
                break
            mu = found.problem.mu
        found.cg_iterations += self._iterations
        return found

    def _settled(self, active_set: ActiveSet, sides: Tensor, hessian: Hessian, mu: float) -> Tensor:
        mu, is_direct = max(mu, solvable_damping(self.scaled.c.dtype)), self._is_factored and hessian.product is None
        by_gram = is_direct and self.scaled.linearization.flat.box is None
        solve = None if by_gram else partial(self._whole, hessian=hessian, mu=mu)
        most = self.effort.direct_faces if is_direct else self.effort.iterative_faces
        return active_set.settled(sides, hessian, mu, self._anchored(mu), solve, most)

    def _whole(self, face: Face, hessian: Hessian, mu: float) -> Whole:
        problem = self._posed(face, hessian, mu, 0.0)
        tolerance = min(problem.solver.normal_tolerance, self.FACE_TOLERANCE)
        solver = problem.solver._replace(normal_tolerance=tolerance, needs_multipliers=True)
        whole = whole_solve(problem._replace(solver=solver), self.needs.options)
        self._iterations += whole.iterations
        return whole._replace(y=torch.add(whole.y, face.y, alpha=self._anchored(mu)))

    def _within(self, radius: float, face: Face, hessian: Hessian, mu: float) -> NormalSolution:
        """Raise μ until the normal step fits the radius. Clipping it instead would keep its least reliable parts."""
        scaled, iterations, room = self.scaled, 0, (1.0, math.inf)
        sizes = None if self._active_set is None else self._active_set.sizes(face)
        for attempt in range(self.MOST_RESOLVES + 1):
            direct = self._direct_solves(face, mu) if self._is_factored and hessian.product is None else None
            c_norm = scaled.c_norm if sizes is None else math.sqrt(sizes.values[0])
            problem = self._posed(face, hessian, mu, c_norm, direct)
            normal = normal_step(problem, self.needs.options)
            normal, iterations = _without_overshoot(problem, normal, radius), iterations + normal.iterations
            if self._active_set is not None:
                is_sure = (
                    self._is_factored and self._active_set.is_settled
                )  # a wrong face may pull rows from far inside
                share = min(scaled.c_norm / c_norm, 1.0) if c_norm else 1.0
                room = share, math.inf if is_sure else hessian.t * scaled.b_norm
            found = NormalSolution(scaled, face, hessian, problem, normal, iterations, *room)
            if found.owed_length <= radius or attempt == self.MOST_RESOLVES:
                break
            mu = max(found.damping_to_fit(radius), mu * 2 ** (attempt + 1))
        return found

    def _anchored(self, mu: float) -> float:
        return 1 - self._anchor / mu if mu > self._anchor else 0.0

    def _damped_multipliers(self, face: Face, mu: float) -> Tensor:
        return face.y * (1 - share) if (share := self._anchored(mu)) else face.y

    def _direct_solves(self, face: Face, mu: float) -> DirectSolves:
        assert face.gram is not None
        if self._direct is None or self._direct[:2] != (face, mu):
            vectors, ranks = (face.c, face.b, self._damped_multipliers(face, mu)), self.scaled.linearization.ranks
            self._direct = face, mu, DirectSolves(face.jacobian, face.gram, face.factored(mu), mu, *vectors, ranks)
        return self._direct[2]

    def _posed(
        self, face: Face, hessian: Hessian, mu: float, c_norm: float, direct: DirectSolves | None = None
    ) -> ScaledSubproblem:
        linearization, options, inverse = (
            self.scaled.linearization,
            self.needs.options,
            self._inverse(face, hessian, mu),
        )
        most = (
            self.effort.max_iterations if options.damping else 100 * (len(linearization.x) + linearization.row_count)
        )  # the paper's
        most, firsts = options.max_krylov_iterations or most, self.effort.first_checks
        if options.check_every or not options.fast_solves:
            checks = 2 * [Checks(most, *2 * [options.check_every or 1])]
        else:
            checks = [Checks(most, first, math.ceil(first / 4)) for first in firsts]
        tolerance = options.normal_tolerance or (self.effort.plain_tolerance if inverse is None else _NORMAL_TOLERANCE)
        solver = Solver(
            checks[0],
            checks[1],
            tolerance,
            reduces=options.fast_solves,
            gram=face.gram,
            inverse=inverse,
            factored=self._is_factored,
            direct=direct,
            sample=face.sample,
            kappa=options.kappa,
        )
        b = face.b if face.offset is None or hessian.product is None else face.b + face.free(hessian(face.offset))
        y = self._damped_multipliers(face, mu)
        data = Quadratic(face.jacobian, face.projected(hessian), face.c, c_norm, b, y, linearization.ranks)
        return (ScaledSubproblem if face.sample is None else SampledSubproblem)(data, solver, mu)

    def _inverse(self, face: Face, hessian: Hessian, mu: float) -> Operator | None:
        if self._is_factored:
            return face.factored(mu)
        if callable(user := self.needs.preconditioner):
            whole = _in_scaled_rows(user, self.scaled, hessian)
        elif (sketch := self.scaled.jacobian.sketch) is not None:
            whole = sketch.deflation(mu, self.scaled.linearization.ranks)
        else:
            return None
        return lambda w: face.restricted(whole(w))


def _in_scaled_rows(user: Operator, scaled: Scaled, hessian: Hessian) -> Operator:
    linearization, rows, factor = scaled.linearization, scaled.row_scale, hessian.t if hessian.is_positive else 1.0
    product = linearization.ranks.guarded(lambda w: checked_product(user, w, "preconditioner"))

    def inverse(w: Tensor) -> Tensor:
        result = product((w if rows is None else w / rows).to(linearization.x.dtype)).to(w.dtype) * factor
        return result if rows is None else result.div_(rows)

    return inverse


def _without_overshoot(problem: ScaledSubproblem, normal: Normal, radius: float) -> Normal:
    """Within a trust region, shorten v to where ‖c + Jv‖ is least, if it would raise that.

    With contradictory rows the extra variables account for nearly all the gain, and an inexact v can do harm unseen.
    """
    c = problem.data.c
    if math.isinf(radius) or normal.predicted_norm <= problem.data.c_norm:
        return normal
    moved = torch.add(normal.residual, normal.w, alpha=-problem.mu).sub_(c)  # Jv
    slope, square = problem.data.ranks.read([-torch.dot(c, moved), torch.dot(moved, moved)])
    share = min(max(slope / square, 0.0), 1.0) if square > 0 else 0.0
    solution = system.Solution(
        normal.w.clone(), (1 - share) * moved - normal.residual, normal.iterations, normal.status
    )
    return problem.described(share * normal.v, solution)
