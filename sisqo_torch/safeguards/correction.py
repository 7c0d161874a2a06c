"""The second-order correction: a normal step on the part of c that the linearization missed."""

import math

import torch
from torch import Tensor

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.options import Options
from sisqo_torch.safeguards.trial import Trial, value_after
from sisqo_torch.step.normal import normal_step

_WORTH_CORRECTING = 0.1  # of the predicted violation; a smaller error is not worth a solve


class Uncorrected:
    """The paper's choice."""

    def prepare(self, problem: ScaledSubproblem, error: Tensor) -> None:
        """Called with a trial's error just before the host is read."""

    def apply(self, scaled: Scaled, problem: ScaledSubproblem, trial: Trial, verify: bool) -> Trial:
        """`verify` asks for c at the corrected point. Otherwise the linearization says what is left there."""
        return trial


class Correction(Uncorrected):
    def __init__(self, options: Options) -> None:
        self._options = options

    def _solve(self, problem: ScaledSubproblem, trial: Trial) -> tuple[Tensor, float, float, int]:
        """Return the correction, its length, the error that it is predicted to leave, and the iterations."""
        posed = problem._replace(data=problem.data._replace(c=trial.error, c_norm=trial.face_norm))
        normal = normal_step(posed, self._options)
        return normal.v, normal.length, normal.predicted_norm, normal.iterations

    def apply(self, scaled: Scaled, problem: ScaledSubproblem, trial: Trial, verify: bool) -> Trial:
        if trial.is_wild(scaled) or trial.face_norm <= max(scaled.noise, _WORTH_CORRECTING * trial.predicted_norm):
            return trial
        v, length, left, iterations = self._solve(problem, trial)
        trial = trial._replace(iterations=iterations)
        if not length <= trial.length:  # then it is not of second order
            return trial
        step = scaled.to_step(torch.add(v, trial.d, alpha=trial.alpha), overwrite=True)
        if verify:
            after = value_after(scaled, problem, step, trial.alpha)
            reached_norm = math.sqrt(problem.data.ranks.read([torch.dot(after, after)])[0])
            if not reached_norm < trial.reached_norm:
                return trial
        else:
            excess = min((left + trial.off_face_norm) / trial.error_norm, 1.0) * trial.excess(scaled.noise)
            reached_norm = trial.predicted_norm + scaled.noise + excess
        return trial._replace(step=step, reached_norm=reached_norm, corrected=True)


class FactoredCorrection(Correction):
    """With JJᵀ factored, it is cheaper to solve for every trial than to read the host a second time."""

    def prepare(self, problem: ScaledSubproblem, error: Tensor) -> None:
        assert problem.solver.inverse is not None and problem.solver.gram is not None
        self._w = w = problem.solver.inverse(problem.mu)(error)
        problem.data.ranks.later([torch.dot(w, problem.solver.gram @ w), torch.dot(w, w)], self._receive)

    def _receive(self, vv: float, ww: float) -> None:
        self._length, self._w_norm = math.sqrt(max(vv, 0.0)), math.sqrt(ww)

    def _solve(self, problem: ScaledSubproblem, trial: Trial) -> tuple[Tensor, float, float, int]:
        return problem.data.transpose(-self._w), self._length, problem.mu * self._w_norm, 1
