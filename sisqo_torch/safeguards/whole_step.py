"""α = β, for an H that already bounds the step, unless the trial point proves that far too long."""

import math

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.safeguards.correction import Correction
from sisqo_torch.safeguards.trial import MOST_TRIALS, Move, try_step
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Direction
from sisqo_torch.step.step_size import MeritModel, StepSize


class WholeStep(Part):
    bounded_domain = Kept("bounded_domain", False)  # c has been seen to be NaN, so no point is taken unseen

    def __init__(self, state: State, scaled: Scaled, correction: Correction) -> None:
        super().__init__(state)
        self._scaled, self._correction = scaled, correction

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        return 0.0, 0.0  # α does not depend on ξ or φ

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        scaled, alpha = self._scaled, model.beta
        for _ in range(MOST_TRIALS):
            trial = try_step(scaled, problem, direction.vectors.d, direction.vectors.predicted, alpha)
            if not trial.is_wild(scaled):
                trial = self._correction(scaled, problem, trial, model.options, self.bounded_domain)
                size, excess = StepSize(alpha, alpha, model.beta), trial.excess(scaled.noise)
                return Move(trial.step, size, excess, trial.corrected, trial.iterations, alpha < model.beta)
            alpha /= 4
            self.bounded_domain |= not math.isfinite(trial.error_norm)
        return Move(excess=math.inf)
