"""Limits and bounds. Algorithm 1 runs on one face of them, where all constraints are equalities."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.assembly import Effort, Scaled
from sisqo_torch.jacobian.face import Face
from sisqo_torch.jacobian.pivoting import Pivoting
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.options import Options
from sisqo_torch.safeguards.damping import NormalSolve, Undamped, solvable_damping
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.iteration import Iteration
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.parts import Damping, Direction, Normal, Search
from sisqo_torch.step.step_size import MeritModel

Done = Iteration[ScaledSubproblem, Move]
Searching = Search[ScaledSubproblem, Move]

_MOST_ROUNDS, _SAME_DAMPING = 3, 2.0  # the face depends on μ, which the trust radius may raise


class EqualitiesOnly(Part):
    """The paper's choice."""

    def damping(self, scaled: Scaled, inner: Undamped, holding: float = math.inf) -> Damping[ScaledSubproblem]:
        return inner

    def search(self, inner: Searching) -> Searching:
        return inner

    def finish(self, done: Done) -> tuple[Done, dict[str, Any]]:
        """Return the iteration with its multipliers and their force for all rows, and fields of the report."""
        return done, {}

    def signed(self, y: Tensor) -> Tensor:
        """Return the multipliers for the user, given those that the next step starts from."""
        return y


class ActiveSet(EqualitiesOnly):
    """Stands between Algorithm 1 and its damping and search."""

    sides = Kept[Tensor | None]("active_sides", None, "rows", "parameters")  # as in `Face`, but 0 for equalities
    bound_multipliers = Kept[Tensor | None]("bound_multipliers", None, "parameters")

    def __init__(self, state: State, here: Linearization, new_rows: bool, effort: Effort, options: Options) -> None:
        super().__init__(state)
        self._effort, self._options = effort, options
        self.sides = None if new_rows else self.sides
        here.mark_pressing(self.sides)

    def damping(self, scaled: Scaled, inner: Undamped, holding: float = math.inf) -> Damping[ScaledSubproblem]:
        self._scaled, self._damping, self._holding = scaled, inner, holding
        return self

    def search(self, inner: Searching) -> Searching:
        self._search = inner
        return self

    def bounded(self, problem: ScaledSubproblem, solve: NormalSolve) -> tuple[ScaledSubproblem, Normal]:
        self._whole, mu = problem.data, self._damping.first_damping(problem)
        self._pivoting = pivoting = Pivoting(self._scaled, problem, self._options, self._holding)
        is_direct = problem.solver.factored and problem.data.hessian.product is None
        sides, solves = pivoting.first_sides(self.sides), self._effort.face_solves[not is_direct]
        solves *= not pivoting.is_settled
        for _ in range(_MOST_ROUNDS):
            sides = pivoting.settled(sides, max(mu, solvable_damping(problem)), solves)
            posed, normal = self._damping.bounded(self._measured(pivoting.posed(sides, mu)), solve)
            if posed.mu <= _SAME_DAMPING * mu:
                break
            mu = posed.mu
        return pivoting.anchor.taken_from(posed), normal._replace(iterations=normal.iterations + pivoting.iterations)

    def _measured(self, posed: ScaledSubproblem) -> ScaledSubproblem:
        assert isinstance(face := posed.face, Face)
        c, b = posed.data.c, self._whole.b
        norm, b_norm = map(math.sqrt, posed.data.ranks.read([torch.dot(c, c)], [torch.dot(b, b)]))
        if not (posed.solver.factored and self._pivoting.is_settled):  # a wrong face may pull rows from far inside
            face.free_length = posed.data.hessian.t * b_norm
        face.violated_share = min(self._scaled.c_norm / norm, 1.0) if norm else 1.0
        return posed._replace(data=posed.data._replace(c_norm=norm))

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        """The search gets the whole direction, and judges it by the true violation, not by the way to the face."""
        assert isinstance(face := problem.face, Face)
        whole, vectors, measures = self._whole, direction.vectors, direction.measures
        vectors = vectors._replace(d=face.whole(vectors.d), predicted=face.spread(vectors.predicted))
        measures = measures._replace(c_norm=whole.c_norm, linear_norm=face.violated_share * measures.linear_norm)
        if face.offset is not None:
            (slope,) = whole.ranks.read(maxima=[torch.dot(whole.b - whole.transpose(whole.y), vectors.d)])
            measures = measures._replace(gv=slope - measures.gu)
        data = problem.data._replace(c=face.gather(whole.c), c_norm=whole.c_norm, hessian=whole.hessian)
        self._lifted = problem._replace(data=data), direction._replace(vectors=vectors, measures=measures)
        dd, overlap = self._search.measure(*self._lifted)
        return dd, overlap * face.violated_share

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        measures = self._lifted[1].measures
        tau = merit_parameter(model.tau, measures, model.options)
        return self._search.along(*self._lifted, model._replace(tau=tau, measures=measures))

    def finish(self, done: Done) -> tuple[Done, dict[str, Any]]:
        assert isinstance(face := done.problem.face, Face)
        whole, y = self._whole, face.spread(self._pivoting.anchor.added_to(done.y, done.problem))
        force = whole.transpose(y - whole.y)
        self.sides = sides = face.sides.masked_fill(self._pivoting.fixed, 0).to(self._scaled.linearization.x.dtype)
        rows, bounds = sides[: len(y)], sides[len(y) :]
        wrong = y * rows < 0
        counts = [torch.dot(y, y * wrong), rows.abs().sum()], [bounds.abs().sum()]
        wrong_square, active_rows, active_bounds = whole.ranks.read(*counts)
        # y leaves out the cost of the normal step, so a sign may be wrong. Count that in, if it is the smaller change.
        t, reported, reported_force = done.problem.data.hessian.t, y, force
        if math.sqrt(wrong_square) > done.normal.length / t:
            # On dependent rows the signs hold only for the very solve that chose the face.
            settled = self._pivoting.multipliers
            reported = torch.add(y, face.spread(done.normal.w), alpha=-1 / t) if settled is None else settled
            reported_force = whole.transpose(reported - whole.y)
        self._reported = self._scaled.times_row_scale(reported.masked_fill(reported * rows < 0, 0)).to(sides.dtype)
        if len(bounds):
            z = self._pivoting.bound_multipliers(done.problem, reported_force).to(sides.dtype)
            self.bound_multipliers = z.masked_fill_(z * bounds < 0, 0)
        direction = done.direction._replace(vectors=done.direction.vectors._replace(dual_force=force))
        report = {"active_rows": round(active_rows), "active_bounds": round(active_bounds)}
        return dataclasses.replace(done, y=y, direction=direction), report

    def signed(self, y: Tensor) -> Tensor:
        return self._reported


def limits_are_idle(here: Linearization, step: Tensor) -> bool:
    """Whether there are no equalities, and both ends of the step are within all limits and bounds."""
    assert here.limits is not None
    presses = here.limits.equal.any() | here.c.any()
    if here.flat.box is not None:
        presses |= (here.end_of(step) != here.x + step).any()
    if here.ranks.read(maxima=[presses.to(here.x.dtype)])[0]:
        return False
    values = here.value_after(step)
    presses = here.limits.outside(values).any() | ~values.isfinite().all()
    return not here.ranks.read(maxima=[presses.to(here.x.dtype)])[0]


def active_set(state: State, here: Linearization, new_rows: bool, effort: Effort, options: Options) -> EqualitiesOnly:
    return EqualitiesOnly(state) if here.limits is None else ActiveSet(state, here, new_rows, effort, options)
