"""The second-order correction: a normal step on the part of c that the linearization missed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.flat import release
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.options import Options
from sisqo_torch.safeguards.trial import Trial, value_after
from sisqo_torch.step.normal import normal_step

_WORTH_CORRECTING = 0.1  # of the predicted violation; a smaller error is not worth a solve


class _Solved(NamedTuple):
    v: Tensor
    length: float
    reached_norm: float  # ‖c‖ after it, by the linearization
    iterations: int


class Uncorrected:
    """The paper's choice."""

    def prepare(self, problem: ScaledSubproblem, reached: Tensor, error: Tensor) -> None:
        """Called with a trial's c and its error just before the host is read."""

    def apply(self, scaled: Scaled, problem: ScaledSubproblem, trial: Trial, verify: bool) -> Trial:
        """`verify` asks for c at the corrected point. Otherwise the linearization says what is left there."""
        return trial


class Correction(Uncorrected):
    def __init__(self, options: Options) -> None:
        self._options = options

    def _solve(self, problem: ScaledSubproblem, trial: Trial) -> _Solved:
        mu = problem.mu and problem.mu + _change_in_jacobian(trial) ** 2
        posed = problem._replace(data=problem.data._replace(c=trial.error, c_norm=trial.face_norm), mu=mu)
        normal = normal_step(posed, self._options)
        reached = trial.reached + problem.face.spread(torch.add(normal.residual, normal.w, alpha=-mu).sub_(trial.error))
        (square,) = problem.data.ranks.read([torch.dot(reached, reached)])
        return _Solved(normal.v, normal.length, math.sqrt(square), normal.iterations)

    def apply(self, scaled: Scaled, problem: ScaledSubproblem, trial: Trial, verify: bool) -> Trial:
        if trial.is_wild(scaled) or trial.face_norm <= max(scaled.noise, _WORTH_CORRECTING * trial.predicted_norm):
            return trial
        with _step_set_aside(scaled, trial):
            v, length, reached_norm, iterations = self._solve(problem, trial)
        trial = trial._replace(iterations=iterations)
        if not length <= trial.length:  # then it is not of second order
            return trial
        step = scaled.to_step(v.add_(trial.d, alpha=trial.alpha), overwrite=True)
        if verify:
            after = value_after(scaled, problem, step, trial.alpha)
            reached_norm = math.sqrt(problem.data.ranks.read([torch.dot(after, after)])[0])
            if not reached_norm < trial.reached_norm:
                return trial
        elif scaled.linearization.flat.is_large:  # the last trial point is kept, and is free if it is the next iterate
            scaled.linearization.value_after(step)
        return trial._replace(step=step, reached_norm=reached_norm, corrected=True)


@contextmanager
def _step_set_aside(scaled: Scaled, trial: Trial) -> Iterator[None]:
    """On a large model the solve needs its room, so it is formed again afterwards."""
    lean = scaled.linearization.flat.is_large and trial.step is not trial.d
    if lean:
        release(trial.step)
    yield
    if lean:
        trial.step.data = scaled.to_step(trial.alpha * trial.d, overwrite=True)


def _change_in_jacobian(trial: Trial) -> float:
    """Over the step, as its error shows. Singular values below this are not to be trusted."""
    return 2 * trial.face_norm / max(trial.length, trial.face_norm)


class FactoredCorrection(Correction):
    """With JJᵀ factored, it is cheaper to solve for every trial, at the step's own μ, than to read the host again."""

    def prepare(self, problem: ScaledSubproblem, reached: Tensor, error: Tensor) -> None:
        assert problem.solver.inverse is not None and problem.solver.gram is not None
        self._w = w = problem.solver.inverse(problem.mu)(error)
        removed = problem.solver.gram @ w
        left = reached - problem.face.spread(removed)
        problem.data.ranks.later([torch.dot(w, removed), torch.dot(left, left)], self._receive)

    def _receive(self, vv: float, square: float) -> None:
        self._length, self._reached_norm = math.sqrt(max(vv, 0.0)), math.sqrt(square)

    def _solve(self, problem: ScaledSubproblem, trial: Trial) -> _Solved:
        return _Solved(problem.data.transpose(-self._w), self._length, self._reached_norm, 1)
