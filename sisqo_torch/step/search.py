"""Tries the step on the true constraints: shortens it, measures curvature along it, and corrects it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.options import Options
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.step_size import MeritModel, StepSize
from sisqo_torch.step.subproblem import Subproblem
from sisqo_torch.step.tangential import Direction

_MOST_TRIALS = 30
_SLACK = 0.75  # at half the tried step the measured merit function would be back where it started


class Trial(NamedTuple):
    step: Tensor  # in the parameters' own variables
    excess: float  # how far ‖c‖ there exceeds its linear prediction, beyond rounding; NaN if c is not finite
    wild: bool  # c grew, and the linearization says nothing about it
    corrected: bool
    iterations: int


class Curvature(NamedTuple):
    """L and Γ. Where a flag or function is set, the value is a first guess that trials replace."""

    lipschitz: float
    jacobian_lipschitz: float
    measure_constraints: bool = False
    measure_objective: Callable[[Tensor, float], float] | None = None  # (step, α) ↦ L


class Move(NamedTuple):
    step: Tensor | None  # None if no trial was acceptable
    size: StepSize
    curvature: Curvature
    excess: float
    corrected: bool
    iterations: int
    left_domain: bool


class Prober:
    """Evaluates the constraints along one direction."""

    def __init__(
        self,
        linearization: Linearization,
        problem: Subproblem,
        row_scale: Tensor | None,
        noise: float,
        options: Options,
    ) -> None:
        self._linearization, self.problem, self._row_scale = linearization, problem, row_scale
        self._noise, self._options = noise, options

    def to_step(self, d: Tensor) -> Tensor:
        return self.problem.metric.to_parameters(d).to(self._linearization.x.dtype)

    def value(self, step: Tensor) -> Tensor:
        c = self._linearization.value_at(self._linearization.x + step)
        return c if self._row_scale is None else c * self._row_scale

    def attempt(self, d: Tensor, predicted: Tensor, correct: bool, verify: bool) -> Trial:
        """Try d, for which the linearization gives `predicted`. With `verify`, a correction is evaluated too."""
        problem, noise = self.problem, self._noise
        step = self.to_step(d)
        reached = self.value(step)
        error = reached - predicted
        squares = problem.ranks.read([torch.dot(z, z) for z in (reached, predicted, error)], [torch.dot(d, d)])
        reached_norm, predicted_norm, error_norm, length = map(math.sqrt, squares)
        if not math.isfinite(error_norm + length):
            return Trial(step, math.nan, True, False, 0)
        wild = reached_norm > problem.c_norm + noise and error_norm > length + noise
        trial = Trial(step, max(reached_norm - predicted_norm - noise, 0.0), wild, False, 0)
        if wild or not correct or error_norm <= max(noise, 0.1 * predicted_norm):
            return trial

        # The second-order correction is a normal step on the part of c that the linearization missed.
        correction = normal_step(problem._replace(c=error, c_norm=error_norm), self._options)
        trial = trial._replace(iterations=correction.iterations)
        if not correction.length <= length:
            return trial
        corrected = self.to_step(d + correction.v)
        if verify:
            after = self.value(corrected)
            after_norm = math.sqrt(problem.ranks.read([torch.dot(after, after)])[0])
            if not after_norm < reached_norm:
                return trial
            excess = max(after_norm - predicted_norm - noise, 0.0)
        else:
            excess = trial.excess * min(correction.undamped_norm / error_norm + correction.length / length, 1.0)
        return trial._replace(step=corrected, excess=excess, corrected=True)


def search(
    prober: Prober, direction: Direction, model: MeritModel, curvature: Curvature | None, correct: bool, wary: bool
) -> Move:
    """Find α. Without `curvature` it is β, unless the trial point proves that far too long."""
    adaptive = curvature is None
    curvature = curvature or Curvature(0.0, 0.0)
    size = StepSize(model.beta, model.beta, model.beta) if adaptive else _step_size(model, curvature)
    iterations, left_domain = 0, False
    for _ in range(_MOST_TRIALS):
        alpha = size.alpha
        if alpha**2 * model.dd == 0:
            break
        d, predicted = direction.d, direction.linearized
        if alpha != 1:
            d, predicted = alpha * d, torch.lerp(prober.problem.c, predicted, alpha)
        trial = prober.attempt(d, predicted, correct, verify=wary or left_domain or not adaptive)
        iterations += trial.iterations
        left_domain |= math.isnan(trial.excess)
        measured = curvature
        if measured.measure_constraints:
            measured = measured._replace(jacobian_lipschitz=2 * trial.excess / (alpha**2 * model.dd))
        if measured.measure_objective is not None and not math.isnan(trial.excess):
            measured = measured._replace(lipschitz=measured.measure_objective(trial.step, alpha))
        if math.isnan(trial.excess + measured.lipschitz) or (adaptive and trial.wild):
            size = StepSize(alpha / 4, min(size.least, alpha / 4), alpha / 4)
            continue
        allowed = size if measured is curvature else _step_size(model, measured)
        if allowed.alpha >= _SLACK * alpha:
            return Move(trial.step, size, measured, trial.excess, trial.corrected, iterations, left_domain)
        size = allowed if allowed.alpha > alpha / 10 else StepSize(alpha / 10, allowed.least, alpha / 10)
    return Move(None, StepSize(0.0, 0.0, 0.0), curvature, math.inf, False, iterations, left_domain)


def _step_size(model: MeritModel, curvature: Curvature) -> StepSize:
    return model.step_size(model.tau * curvature.lipschitz + curvature.jacobian_lipschitz)
