"""Turns a direction into a step: by the paper's merit model, or at α = β for a metric that bounds the step itself."""

import math
from typing import NamedTuple

import torch

from sisqo_torch.ranks import largest
from sisqo_torch.step.lipschitz import Curvature, Lipschitz, curvature_along, towards_random_point
from sisqo_torch.step.merit import merit_parameter, ratio_parameter
from sisqo_torch.step.records import Memory
from sisqo_torch.step.step_size import MeritModel, StepSize
from sisqo_torch.step.tangential import Direction
from sisqo_torch.step.trial import Prober, Trial

_MOST_TRIALS = 30
_SLACK = 0.75  # were the measured curvature to allow half the tried step, the merit function would not have fallen


class Move(NamedTuple):
    xi: float
    trial: Trial | None = None  # the accepted one
    size: StepSize = StepSize(0.0, 0.0, 0.0)
    curvature: Curvature = Curvature(0.0, 0.0)
    iterations: int = 0
    left_domain: bool = False
    shortened: bool = False  # the constraints' curvature ruled out the first trial
    blocked: bool = False  # there was a direction, but no trial along it was acceptable


def _attempt(prober: Prober, direction: Direction, alpha: float, correct: bool, verify: bool) -> Trial:
    if alpha == 1:
        return prober.attempt(direction.d, direction.linearized, correct, verify)
    return prober.attempt(alpha * direction.d, prober.problem.c.lerp(direction.linearized, alpha), correct, verify)


def whole_step(prober: Prober, direction: Direction, beta: float, memory: Memory) -> Move:
    """Take α = β, unless the trial point proves that far too long."""
    # A correction costs as much as a normal step, which only pays when a preconditioner makes both cheap.
    correct = prober.options.correction and prober.problem.gram_inverse is not None
    alpha, iterations, left_domain = beta, 0, False
    for _ in range(_MOST_TRIALS):
        trial = _attempt(prober, direction, alpha, correct, verify=memory.wary or left_domain)
        iterations += trial.iterations
        if not trial.wild:
            size = StepSize(alpha, alpha, beta)
            return Move(memory.xi, trial, size, iterations=iterations, left_domain=left_domain, shortened=alpha < beta)
        alpha, left_domain = alpha / 4, left_domain or math.isnan(trial.excess)
    return Move(memory.xi, iterations=iterations, left_domain=left_domain, blocked=True)


def merit_step(
    prober: Prober, direction: Direction, beta: float, tau: float, xi: float, known: Lipschitz, draw: int
) -> Move:
    """Update ξ by (22), and find α in the interval of (24) and (26)."""
    problem, linearization, options, measures = prober.problem, prober.linearization, prober.options, direction.measures
    x, d, step = linearization.x, direction.d, prober.to_step(direction.d)
    row_bound = x.new_ones(()) if prober.row_scale is None else largest(prober.row_scale)
    overlap, dd, dHd, change, row_bound_read = problem.ranks.read(
        [torch.dot(problem.c, direction.damped_linearized)],
        [torch.dot(step, step), torch.dot(d, problem.metric.curvature(d)), largest(x + step - x), row_bound],
    )
    if not math.isfinite(dd + dHd):
        raise linearization.not_finite_error()
    dHd = max(dHd + direction.hessian_shift * dd, 0.0)
    if change == 0 or dd == 0 or measures.model_reduction(tau) <= 0 or _only_leaks(prober, direction, dHd):
        return Move(xi)
    xi = step_xi = ratio_parameter(xi, tau, measures.model_reduction(tau), dd, options)
    if not options.local_curvature:
        known = towards_random_point(known, linearization, draw)
    elif known.objective is None:
        # For this step, τ also yields to the loss's curvature along v. That keeps the normal step whole.
        tau = merit_parameter(tau, measures, options, dHd)
        step_xi = min(xi, measures.model_reduction(tau) / (tau * dd))
    model = MeritModel(
        tau=tau,
        xi=step_xi,
        beta=beta,
        reduction=measures.model_reduction(tau),
        dd=dd,
        c_norm=measures.c_norm,
        linear_norm=measures.linear_norm,
        overlap=overlap,
        tolerance=math.sqrt(torch.finfo(step.dtype).eps),
        options=options,
    )
    curvature = curvature_along(known, linearization, step, dd, dHd, row_bound_read)
    return _backtrack(prober, direction, model, curvature)._replace(xi=xi)


def _only_leaks(prober: Prober, direction: Direction, dHd: float) -> bool:
    """Whether c is zero and d is no more than what slight damping lets through the constraints."""
    measures = direction.measures
    return measures.c_norm <= prober.noise and dHd <= min(100 * prober.problem.mu, 1e-4) * measures.uHu


def _backtrack(prober: Prober, direction: Direction, model: MeritModel, curvature: Curvature) -> Move:
    """Shorten the step until it fits the curvature measured along it. With L and Γ given, the first trial stands."""

    def step_size(bounds: Curvature) -> StepSize:
        return model.step_size(model.tau * bounds.lipschitz + bounds.jacobian_lipschitz)

    size, iterations, left_domain, shortened = step_size(curvature), 0, False, False
    for _ in range(_MOST_TRIALS):
        alpha, measured = size.alpha, curvature
        if alpha**2 * model.dd == 0:
            break
        trial = _attempt(prober, direction, alpha, prober.options.correction, verify=True)
        iterations += trial.iterations
        if measured.measure_constraints:
            measured = measured._replace(jacobian_lipschitz=2 * trial.excess / (alpha**2 * model.dd))
        if measured.measure_objective is not None and not math.isnan(trial.excess):
            measured = measured._replace(lipschitz=measured.measure_objective(trial.step, alpha))
        if math.isnan(trial.excess + measured.lipschitz):
            size, left_domain = StepSize(alpha / 4, min(size.least, alpha / 4), alpha / 4), True
            continue
        allowed = size if measured is curvature else step_size(measured)
        if allowed.alpha >= _SLACK * alpha:
            return Move(model.xi, trial, size, measured, iterations, left_domain, shortened)
        shortened |= measured.jacobian_lipschitz > model.tau * measured.lipschitz and allowed.alpha < alpha / 2
        size = allowed if allowed.alpha > alpha / 10 else StepSize(alpha / 10, allowed.least, alpha / 10)
    return Move(model.xi, iterations=iterations, left_domain=left_domain, blocked=True)
