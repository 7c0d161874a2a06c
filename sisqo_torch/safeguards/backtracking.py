"""The paper's α, shortened until it fits the curvature along the step. With L and Γ given, the first trial stands."""

import math

import torch

from sisqo_torch.curvature.lipschitz import AlongStep
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import largest
from sisqo_torch.safeguards.correction import Uncorrected
from sisqo_torch.safeguards.trial import MOST_TRIALS, Move, try_step
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.parts import Direction
from sisqo_torch.step.step_size import MeritModel, StepSize

_SLACK = 0.75  # were the measured curvature to allow half the tried step, the merit function would not have fallen


class Backtracking:
    def __init__(self, scaled: Scaled, lipschitz: AlongStep, correction: Uncorrected) -> None:
        self._scaled, self._lipschitz, self._correction = scaled, lipschitz, correction

    def measure(self, problem: ScaledSubproblem, direction: Direction) -> tuple[float, float]:
        scaled, data, d = self._scaled, problem.data, direction.vectors.d
        x, self._step = scaled.linearization.x, scaled.to_step(d)
        row_bound = x.new_ones(()) if scaled.row_scale is None else largest(scaled.row_scale)
        squares = [torch.dot(self._step, self._step), torch.dot(d, d), torch.dot(d, data.hessian(d))]
        overlap, dd, scaled_dd, dHd, change, self._row_bound = data.ranks.read(
            [torch.dot(data.c, direction.vectors.linearized)],
            [*squares, largest(x + self._step - x), row_bound],
        )
        if not math.isfinite(dd + dHd):
            raise NotFinite
        self._is_mostly_normal = scaled_dd > 2 * direction.measures.uu
        self._dHd = max(dHd + direction.hessian_shift * dd, 0.0)
        # At a solution, d is what slight damping lets through the constraints, and following it would only undo c = 0.
        leaks = data.c_norm <= scaled.noise and self._dHd <= min(100 * problem.mu, 1e-4) * direction.measures.uHu
        return 0.0 if change == 0 or leaks else dd, overlap

    def along(self, problem: ScaledSubproblem, direction: Direction, model: MeritModel) -> Move:
        if model.dd == 0 or model.reduction <= 0:
            return Move()
        scaled, tolerance = self._scaled, math.sqrt(torch.finfo(self._step.dtype).eps)
        (given_L, given_Gamma), model = self._lipschitz.constants(model, self._dHd)
        L = given_L if isinstance(given_L, int | float) else self._dHd / model.dd
        Gamma = (given_Gamma or 0.0) * self._row_bound
        size, iterations, shortened = model.step_size(model.tau * L + Gamma, tolerance), 0, False
        for _ in range(MOST_TRIALS):
            alpha = size.alpha
            if (square := alpha**2 * model.dd) == 0:
                break
            trial = try_step(
                scaled, problem, direction.vectors.d, direction.vectors.predicted, alpha, self._correction.prepare
            )
            trial = self._correction.apply(scaled, problem, trial, True)
            iterations, excess = iterations + trial.iterations, trial.excess(scaled.noise)
            if given_Gamma is None:
                Gamma = 2 * excess / square
            if given_L == "estimate" and not math.isnan(excess):
                L = self._lipschitz.measured(trial.step, alpha * self._step, square)
            if math.isnan(excess + L):  # outside the domain of c or f
                size = StepSize(alpha / 4, min(size.least, alpha / 4), alpha / 4)
                continue
            if given_L == "estimate" and self._is_mostly_normal:
                # τ yields to the loss's curvature, which keeps the normal step whole.
                model = model._replace(tau=merit_parameter(model.tau, model.measures, model.options, L * model.dd))
            allowed = model.step_size(model.tau * L + Gamma, tolerance)
            if allowed.alpha >= _SLACK * alpha:
                return Move(trial.step, size, excess, trial.corrected, iterations, shortened, L, Gamma)
            shortened |= Gamma > model.tau * L and allowed.alpha < alpha / 2
            size = allowed if allowed.alpha > alpha / 10 else StepSize(alpha / 10, allowed.least, alpha / 10)
        return Move(excess=math.inf, iterations=iterations)
