"""α = β, for an H that already bounds the step, unless the trial point proves that far too long."""

import math

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.safeguards.correction import Uncorrected
from sisqo_torch.safeguards.trial import MOST_TRIALS, Move, try_step
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Direction
from sisqo_torch.step.step_size import MeritModel, StepSize

# Past this error per unit of length a correction is not taken on trust, and ‖c‖ may at most double. Without that,
# a high learning rate sets off bursts of violation, and the normal steps that follow wreck the fit.
_CURVED, _MOST_GROWTH = 0.05, 2.0


class WholeStep(Part):
    bounded_domain = Kept("bounded_domain", False)  # c has been seen to be NaN, so no point is taken unseen

    def __init__(self, state: State, scaled: Scaled, correction: Uncorrected) -> None:
        super().__init__(state)
        self._scaled, self._correction = scaled, correction

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        return 0.0, 0.0  # α does not depend on ξ or φ

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        scaled, alpha = self._scaled, model.beta
        for _ in range(MOST_TRIALS):
            trial = try_step(
                scaled, problem, direction.vectors.d, direction.vectors.predicted, alpha, self._correction.prepare
            )
            if not trial.is_wild(scaled):
                curved = trial.face_norm > _CURVED * trial.length + scaled.noise
                trial = self._correction.apply(scaled, problem, trial, self.bounded_domain or curved)
                # Crossing a limit is no sign of curvature, whether damping allowed it or the row was not at hand.
                crossed = trial.off_face_norm + (1 - problem.face.violated_share) * trial.predicted_norm
                bound = max(_MOST_GROWTH * scaled.c_norm, _CURVED * trial.length, 100 * scaled.noise)
                if trial.reached_norm <= bound + crossed:
                    size, excess = StepSize(alpha, alpha, model.beta), trial.excess(scaled.noise)
                    move = Move(trial.step, size, excess, trial.corrected, trial.iterations, alpha < model.beta)
                    return move._replace(error=trial.face_norm, length=trial.length)
            alpha /= 4
            self.bounded_domain |= not math.isfinite(trial.error_norm)
            del trial  # it is as large as the parameters
        return Move(excess=math.inf)
