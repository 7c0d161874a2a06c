"""α = β, for an H that already bounds the step, unless the trial point proves that far too long."""

import math
from dataclasses import dataclass

from sisqo_torch.globalization.trial import MOST_TRIALS, Move, Trial
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Solution
from sisqo_torch.state import Part
from sisqo_torch.step.step_size import StepSize


@dataclass
class WholeStep(Part):
    CURVED = 0.05  # error per unit of length, past which a correction from an inexact solve is not taken on trust

    bounded_domain: bool = False  # c has been seen to be NaN, so no point is taken unseen

    def search(self, solution: Solution, beta: float, options: Options) -> Move:
        scaled, solver, alpha = solution.scaled, solution.problem.solver, beta
        if not scaled.linearization.has_exact_rows:  # estimates are linear, so a trial would tell nothing
            return Move(scaled.to_step(beta * solution.d), StepSize(beta, beta, beta))
        # A correction costs as much as a normal step, which only pays when a preconditioner makes both cheap.
        corrects = options.correction and (solver.inverse is not None or solver.sample is not None)
        for _ in range(MOST_TRIALS):
            trial = Trial(solution, solution.d, solution.direction.vectors.predicted, alpha, corrects)
            if not trial.is_wild:
                is_doubtful = not solver.factored and trial.face_norm > self.CURVED * trial.length + scaled.noise
                trial.correct(options, verify=self.bounded_domain or is_doubtful)
                return trial.move(StepSize(alpha, alpha, beta), alpha < beta)
            alpha /= 4
            self.bounded_domain |= not math.isfinite(trial.error_norm)
            del trial  # it is as large as the parameters
        return Move(excess=math.inf)
