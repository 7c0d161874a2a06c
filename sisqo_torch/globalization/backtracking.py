"""The paper's α, shortened until it fits the curvature along the step. With L and Γ given, the first trial stands."""

import math

import torch

from sisqo_torch.curvature.lipschitz import Lipschitz
from sisqo_torch.globalization.trial import MOST_TRIALS, Move, Trial
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.qp.program import Solution
from sisqo_torch.ranks import largest
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.step_size import MeritModel, StepSize


class Backtracking:
    """The search along one direction. It judges by the true violation, and not by the way to the face.

    Attributes:
        dd: ‖d‖², or 0 if d is not worth a step.
        overlap: cᵀ(c + Jd).
        measures: those of the whole direction.
        is_singular: whether the search met a curvature far beyond H's, as that of a logarithm beside its bound.
    """

    SLACK = 0.75  # were the measured curvature to allow half the tried step, the merit function would not have fallen

    def __init__(self, solution: Solution) -> None:
        scaled, d, direction, share = solution.scaled, solution.d, solution.direction, solution.violated_share
        linearization, measures = scaled.linearization, direction.measures
        self._solution, self._step = solution, (step := scaled.to_step(d))
        row_bound = linearization.x.new_ones(()) if scaled.row_scale is None else largest(scaled.row_scale)
        squares = [torch.dot(step, step), torch.dot(d, d), torch.dot(d, solution.hessian(d))]
        overlap, dd, scaled_dd, dHd, change, self._row_bound = linearization.ranks.read(
            [torch.dot(scaled.c, direction.vectors.linearized)],
            [*squares, largest(linearization.x + step - linearization.x), row_bound],
        )
        if not math.isfinite(dd + dHd):
            raise NotFinite
        self.measures = measures._replace(c_norm=scaled.c_norm, linear_norm=share * measures.linear_norm)
        if solution.face.offset is not None:
            gradient = scaled.b - linearization.ranks.total(scaled.jacobian.products.local_transpose(scaled.y))
            self.measures = self.measures._replace(gv=linearization.ranks.read(maxima=[gradient @ d])[0] - measures.gu)
        self.is_singular, self._is_mostly_normal = False, scaled_dd > 2 * measures.uu
        self._dHd = max(dHd + direction.hessian_shift * dd, 0.0)
        # At a solution, d is what slight damping lets through the constraints, and following it would only undo c = 0.
        leaks = scaled.c_norm <= scaled.noise and self._dHd <= min(100 * solution.problem.mu, 1e-4) * measures.uHu
        self.dd, self.overlap = 0.0 if change == 0 or leaks else dd, share * overlap

    def search(self, model: MeritModel, lipschitz: Lipschitz) -> Move:
        if model.dd == 0 or model.reduction <= 0:
            return Move()
        solution, options, tolerance = self._solution, model.options, math.sqrt(torch.finfo(self._step.dtype).eps)
        given_L, given_Gamma = lipschitz.constants(options.local_curvature)
        if options.local_curvature and not isinstance(given_L, int | float):
            # For this step, τ also yields to the loss's curvature along v. That keeps the normal step whole.
            model = model._replace(tau=merit_parameter(model.tau, model.measures, options, self._dHd))
            model = model._replace(xi=min(model.xi, model.reduction / (model.tau * model.dd)))
        L = given_L if isinstance(given_L, int | float) else self._dHd / model.dd
        Gamma = (given_Gamma or 0.0) * self._row_bound
        size, iterations, shortened = model.step_size(model.tau * L + Gamma, tolerance), 0, False
        for _ in range(MOST_TRIALS):
            alpha = size.alpha
            if (square := alpha**2 * model.dd) == 0:
                break
            trial = Trial(solution, solution.d, solution.direction.vectors.predicted, alpha, options.correction)
            trial.correct(options)
            iterations += trial.iterations
            if given_Gamma is None:
                Gamma = 2 * trial.excess / square
            if given_L == "estimate" and not math.isnan(trial.excess):
                L = lipschitz.along(trial.step, alpha * self._step, square)
            if math.isnan(trial.excess + L):  # outside the domain of c or f
                size = StepSize(alpha / 4, min(size.least, alpha / 4), alpha / 4)
                continue
            if trial.is_wild:  # a loss that is unbounded off the constraints would pay for any violation
                L = max(L, 0.0)
            self.is_singular |= given_L == "estimate" and tolerance * L * model.dd > self._dHd > 0
            if given_L == "estimate" and self._is_mostly_normal:
                model = model._replace(tau=merit_parameter(model.tau, model.measures, options, L * model.dd))
            allowed = model.step_size(model.tau * L + Gamma, tolerance)
            if allowed.alpha >= self.SLACK * alpha:
                move = trial.move(size, shortened)
                return move._replace(iterations=iterations, error=0.0, lipschitz=L, jacobian_lipschitz=Gamma)
            shortened |= Gamma > model.tau * L and allowed.alpha < alpha / 2
            size = allowed if allowed.alpha > alpha / 10 else StepSize(alpha / 10, allowed.least, alpha / 10)
        self.is_singular |= given_L == "estimate" and model.tau * L > Gamma
        return Move(excess=math.inf, iterations=iterations)
