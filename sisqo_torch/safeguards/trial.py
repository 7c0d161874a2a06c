"""The true constraints at the end of a step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.step.step_size import StepSize

Prepare = Callable[[ScaledSubproblem, Tensor, Tensor], None]

MOST_TRIALS = 30  # each is at most a fraction of the last, so by then the step is lost in rounding
_LINEAR, _HARMLESS = 0.03, 0.3  # steps that are lengthened past both set off bursts of violation


class Move(NamedTuple):
    """What a search along a direction came to."""

    step: Tensor | None = None  # in the parameters' own variables
    size: StepSize = StepSize(0.0, 0.0, 0.0)
    excess: float = 0.0  # how far ‖c‖ exceeds its linear prediction, beyond rounding; infinite if nothing would do
    corrected: bool = False
    iterations: int = 0  # spent on corrections
    shortened: bool = False  # the constraints' curvature ruled out the first trial
    lipschitz: float = 0.0
    jacobian_lipschitz: float = 0.0
    error: float = 0.0  # of the linearization at the trial point
    length: float = 0.0

    def is_linear(self, scaled: Scaled) -> bool:
        """Whether the error was slight beside the step, or beside the violation that was there anyway."""
        return self.error <= _LINEAR * self.length + _HARMLESS * scaled.c_norm + scaled.noise


class Trial(NamedTuple):
    d: Tensor  # before α
    step: Tensor
    alpha: float
    reached: Tensor  # c at its end, before any correction
    error: Tensor  # of the linearization, on the face
    length: float  # ‖αd‖
    reached_norm: float  # not finite outside the domain of c
    predicted_norm: float
    error_norm: float
    face_norm: float  # that of `error`
    corrected: bool = False
    iterations: int = 0

    @property
    def off_face_norm(self) -> float:
        return math.sqrt(max(self.error_norm**2 - self.face_norm**2, 0.0))

    def excess(self, noise: float) -> float:
        return max(self.reached_norm - self.predicted_norm - noise, 0.0) if math.isfinite(self.error_norm) else math.nan

    def is_wild(self, scaled: Scaled) -> bool:
        """Whether c grew in a way that the linearization says nothing about, or is not finite."""
        return not (self.reached_norm <= scaled.c_norm + scaled.noise or self.error_norm <= self.length + scaled.noise)


def value_after(scaled: Scaled, problem: ScaledSubproblem, step: Tensor, alpha: float) -> Tensor:
    value = scaled.linearization.value_after(step)
    value = value if scaled.left_alone is None else value - scaled.left_alone
    return scaled.times_row_scale(problem.face.residual(value, alpha))


def try_step(
    scaled: Scaled, problem: ScaledSubproblem, d: Tensor, predicted: Tensor, alpha: float, prepare: Prepare
) -> Trial:
    """Try αd. The linearization gives `predicted` for the whole of d."""
    scaled.linearization.last_trial = None  # it is as large as the parameters
    step, predicted = (d, predicted) if alpha == 1 else (alpha * d, scaled.c.lerp(predicted, alpha))
    square, step = torch.dot(step, step), scaled.to_step(step, overwrite=step is not d)
    reached = value_after(scaled, problem, step, alpha)
    error = reached - predicted
    on_face = problem.face.gather(error)
    prepare(problem, reached, on_face)
    sums = [torch.dot(z, z) for z in (reached, predicted, error, on_face)]
    *norms, length = map(math.sqrt, problem.data.ranks.read(sums, [square]))
    if not math.isfinite(length):
        raise NotFinite
    reached_norm, predicted_norm, error_norm, face_norm = norms
    return Trial(d, step, alpha, reached, on_face, length, reached_norm, predicted_norm, error_norm, face_norm)
