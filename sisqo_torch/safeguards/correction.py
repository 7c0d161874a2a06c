"""The second-order correction: a normal step on the part of c that the linearization missed."""

import math
from collections.abc import Callable

import torch

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.options import Options
from sisqo_torch.safeguards.trial import Trial, value_after
from sisqo_torch.step.normal import normal_step

# The last argument asks for c at the corrected point. Otherwise the linearization says what is left there.
Correction = Callable[[Scaled, ScaledSubproblem, Trial, Options, bool], Trial]

_WORTH_CORRECTING = 0.1  # of the predicted violation; a smaller error is not worth a solve


def uncorrected(scaled: Scaled, problem: ScaledSubproblem, trial: Trial, options: Options, verify: bool) -> Trial:
    return trial


def corrected(scaled: Scaled, problem: ScaledSubproblem, trial: Trial, options: Options, verify: bool) -> Trial:
    if trial.is_wild(scaled) or trial.error_norm <= max(scaled.noise, _WORTH_CORRECTING * trial.predicted_norm):
        return trial
    correction = normal_step(
        problem._replace(data=problem.data._replace(c=trial.error, c_norm=trial.error_norm)), options
    )
    trial = trial._replace(iterations=correction.iterations)
    if not correction.length <= trial.length:  # then it is not of second order
        return trial
    step = scaled.to_step(trial.d + correction.v)
    if verify:
        after = value_after(scaled, step)
        reached_norm = math.sqrt(problem.data.ranks.read([torch.dot(after, after)])[0])
        if not reached_norm < trial.reached_norm:
            return trial
    else:
        left = min(correction.predicted_norm / trial.error_norm, 1.0)
        reached_norm = trial.predicted_norm + scaled.noise + left * trial.excess(scaled.noise)
    return trial._replace(step=step, reached_norm=reached_norm, corrected=True)
