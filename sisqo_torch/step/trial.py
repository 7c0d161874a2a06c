"""Evaluates the true constraints at the end of a step, and corrects the step for their curvature."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.options import Options
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.subproblem import Subproblem

_WORTH_CORRECTING = 0.1  # the linearization's error, relative to the violation that it predicts
_SECOND_ERROR = 0.1  # what an unverified correction is presumed to leave, per unit of its relative length


class Trial(NamedTuple):
    step: Tensor  # in the parameters' own variables
    excess: float  # how far ‖c‖ there exceeds its linear prediction, beyond rounding; NaN if c is not finite
    wild: bool  # c grew, and the linearization says nothing about it
    corrected: bool = False
    iterations: int = 0


class Prober(NamedTuple):
    linearization: Linearization
    problem: Subproblem
    row_scale: Tensor | None
    noise: float
    options: Options

    def to_step(self, d: Tensor) -> Tensor:
        return self.problem.metric.to_parameters(d).to(self.linearization.x.dtype)

    def _value(self, step: Tensor) -> Tensor:
        c = self.linearization.value_at(self.linearization.x + step)
        return c if self.row_scale is None else c * self.row_scale

    def attempt(self, d: Tensor, predicted: Tensor, correct: bool, verify: bool) -> Trial:
        """Try d, for which the linearization gives `predicted`. With `verify`, a correction is evaluated too."""
        problem, noise = self.problem, self.noise
        step = self.to_step(d)
        reached = self._value(step)
        error = reached - predicted
        squares = problem.ranks.read([torch.dot(z, z) for z in (reached, predicted, error)], [torch.dot(d, d)])
        reached_norm, predicted_norm, error_norm, length = map(math.sqrt, squares)
        if not math.isfinite(length):
            raise self.linearization.not_finite_error()
        if not math.isfinite(error_norm):
            return Trial(step, math.nan, True)
        wild = reached_norm > problem.c_norm + noise and error_norm > length + noise
        trial = Trial(step, max(reached_norm - predicted_norm - noise, 0.0), wild)
        if wild or not correct or error_norm <= max(noise, _WORTH_CORRECTING * predicted_norm):
            return trial

        # The second-order correction is a normal step on the part of c that the linearization missed.
        correction = normal_step(problem._replace(c=error, c_norm=error_norm), self.options)
        trial = trial._replace(iterations=correction.iterations)
        if not correction.length <= length:
            return trial
        corrected = self.to_step(d + correction.v)
        if verify:
            after = self._value(corrected)
            after_norm = math.sqrt(problem.ranks.read([torch.dot(after, after)])[0])
            if not after_norm < reached_norm:
                return trial
            excess = max(after_norm - predicted_norm - noise, 0.0)
        else:
            left = correction.undamped_norm / error_norm + _SECOND_ERROR * correction.length / length
            excess = trial.excess * min(left, 1.0)
        return trial._replace(step=corrected, excess=excess, corrected=True)
