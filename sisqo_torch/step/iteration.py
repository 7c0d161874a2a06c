"""Algorithm 1, from a linearization to a step. Nothing is written here: the caller commits the result."""

import math
from typing import NamedTuple

import torch

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.system import Status
from sisqo_torch.options import Options
from sisqo_torch.ranks import largest
from sisqo_torch.step.jacobian_cache import JacobianCache, Strategy, operators, refreshed
from sisqo_torch.step.lipschitz import curvature_along, towards_random_point
from sisqo_torch.step.merit import merit_parameter, ratio_parameter
from sisqo_torch.step.records import Memory, Request, Result
from sisqo_torch.step.search import Curvature, Move, Prober, search
from sisqo_torch.step.step_size import MeritModel, StepSize
from sisqo_torch.step.subproblem import DenseJacobian, Subproblem
from sisqo_torch.step.tangential import Direction, tangential_step
from sisqo_torch.step.termination import Tests
from sisqo_torch.step.trust import bounded_normal_step, least_damping, next_damping, next_radius


def iterate(linearization: Linearization, request: Request, memory: Memory, strategy: Strategy, draw: int) -> Result:
    options = strategy.options
    if request.metric.t == 0:
        return Result(None, memory, {"outcome": "paused"})
    problem, cache, sizes = _subproblem(linearization, request, memory, strategy, draw)
    radius = memory.radius
    if options.damping and math.isinf(radius):
        radius = request.first_radius or max(sizes.x_norm, 1.0)

    problem, normal = bounded_normal_step(problem, radius, options)
    _refuse_bad_numbers(normal.status, linearization)

    # With α = β, τ only serves the tests; relative to the gradient it makes them blind to the scale of the loss.
    unit = 1.0 if request.lipschitz is not None else 8.0 / (sizes.gradient_norm or 1.0)
    direction = tangential_step(problem, normal, Tests(memory.tau * unit, request.beta, memory.kkt_norm, options))
    if isinstance(direction, Status):
        _refuse_bad_numbers(direction, linearization)
    assert isinstance(direction, Direction)

    tau = memory.tau * unit
    if direction.test != "TT1":
        tau = merit_parameter(tau, direction.measures, options)
    prober = Prober(linearization, problem, cache.row_scale, sizes.noise, options)
    move, xi = _move(linearization, problem, direction, prober, request, memory, tau, cache, options, draw)

    if direction.test is None:  # the paper's updates of τ and ξ rest on a passed test
        tau, xi = memory.tau * unit, memory.xi
    mu = problem.mu
    if options.damping:
        radius = next_radius(radius, problem, normal, move.size.alpha, move.excess, direction.measures.uu)
        mu = next_damping(mu, normal, radius, direction.status)
    delta = request.dual_rate * direction.delta
    y = memory.y + (delta if cache.row_scale is None else delta * cache.row_scale).to(memory.y.dtype)
    cg_iterations = normal.iterations + move.iterations
    following = cache.aged(cg_iterations + direction.iterations)
    if move.step is None or (cache.age and move.size.alpha < 0.5 * request.beta and cache.matrix is not None):
        following = following.expired()
    tau = memory.tau if tau == memory.tau * unit else tau / unit
    updated = Memory(y, tau, xi, direction.measures.kkt_norm, mu, radius, memory.wary or move.left_domain, following)

    force_change = None
    if direction.pull is not None and request.lipschitz is None:
        scale = problem.metric.scale
        force_change = direction.pull if scale is None else (direction.pull / scale).nan_to_num_(0.0, 0.0, 0.0)
    outcome, test = direction.outcome, direction.test
    if move.step is None:
        blocked = move.excess == math.inf
        outcome, test = "blocked" if blocked else "stationary" if outcome == "accepted" else outcome, None
    report = {
        "outcome": outcome,
        "test": test,
        "step_size": move.size.alpha,
        "min_step_size": move.size.least,
        "max_step_size": move.size.most,
        "lipschitz": move.curvature.lipschitz,
        "jacobian_lipschitz": move.curvature.jacobian_lipschitz,
        "cg_iterations": cg_iterations,
        "minres_iterations": direction.iterations,
        "jacobian": "matrix_free" if cache.matrix is None else "dense",
        "jacobian_age": 0 if cache.matrix is None else cache.age,
        "preconditioner": _preconditioner_name(cache, strategy),
        "damping": problem.mu,
        "trust_radius": radius,
        "hessian_shift": direction.hessian_shift,
        "corrected": move.corrected,
    }
    gain = 1 - normal.undamped_norm / problem.c_norm if problem.c_norm > 100 * sizes.noise else 1.0
    stuck = gain < 1e-6 or (gain < 1e-2 and problem.c_norm > 1e-2 * sizes.noise / linearization.eps)
    return Result(move.step, updated, report, force_change, stuck)


class _Sizes(NamedTuple):
    x_norm: float
    gradient_norm: float
    noise: float  # the rounding in ‖c‖


def _subproblem(
    linearization: Linearization, request: Request, memory: Memory, strategy: Strategy, draw: int
) -> tuple[Subproblem, JacobianCache, _Sizes]:
    options, ranks, x = strategy.options, linearization.ranks, linearization.x
    cache = refreshed(memory.cache, linearization, request.metric, strategy, draw)
    jacobian, metric, gram_inverse = operators(cache, linearization, request.metric, strategy)
    c, y, b = linearization.c, memory.y, metric.from_gradient(request.gradient)
    if isinstance(jacobian, DenseJacobian):
        c, y, b = c.to(jacobian.matrix.dtype), y.to(jacobian.matrix.dtype), b.to(jacobian.matrix.dtype)
    if cache.row_scale is not None:
        c, y = c * cache.row_scale, y / cache.row_scale
    lagged = cache.age and isinstance(jacobian, DenseJacobian)
    drift = (
        (jacobian.local_transpose(y) - metric.from_gradient(request.constraint_force)).norm() if lagged else b[0] * 0
    )
    cc, yy, b_norm, x_norm, drift_norm = ranks.read([torch.dot(c, c), torch.dot(y, y)], [b.norm(), x.norm(), drift])
    if not math.isfinite(cc + b_norm):
        raise linearization.not_finite_error()
    if drift_norm > 0.3 * math.sqrt(yy):
        return _subproblem(linearization, request, memory._replace(cache=cache.expired()), strategy, draw)

    rows, n = linearization.row_count, len(x)
    limit = options.max_krylov_iterations or (request.max_iterations if options.damping else 100 * (n + rows))
    cheap_reads = x.device.type == "cpu" or cache.gram is not None
    problem = Subproblem(
        jacobian,
        metric,
        c,
        math.sqrt(cc),
        b,
        y,
        0.0,
        gram_inverse,
        ranks,
        limit,
        options.check_every or (1 if cheap_reads else 4),
    )
    if options.damping:
        problem = problem._replace(mu=max(memory.mu, request.least_damping, least_damping(problem, linearization.eps)))
    noise = 1.0 * linearization.eps * x_norm * math.sqrt(rows / n)
    return problem, cache, _Sizes(x_norm, max(b_norm, math.sqrt(yy)), noise)


def _move(
    linearization: Linearization,
    problem: Subproblem,
    direction: Direction,
    prober: Prober,
    request: Request,
    memory: Memory,
    tau: float,
    cache: JacobianCache,
    options: Options,
    draw: int,
) -> tuple[Move, float]:
    measures, known = direction.measures, request.lipschitz
    correct = options.correction
    full_step = prober.to_step(direction.d)
    row_bound = problem.c.new_ones(()) if cache.row_scale is None else largest(cache.row_scale)
    overlap, dd, bound = problem.ranks.read(
        [torch.dot(problem.c, direction.damped_linearized)], [torch.dot(full_step, full_step), row_bound]
    )
    if not math.isfinite(dd):
        raise linearization.not_finite_error()
    reduction, xi = measures.model_reduction(tau), memory.xi
    if dd == 0 or (reduction <= 0 and known is not None):
        return Move(None, StepSize(0.0, 0.0, 0.0), Curvature(0.0, 0.0), 0.0, False, 0, False), xi
    if reduction > 0 and known is not None:
        xi = ratio_parameter(xi, tau, reduction, dd, options)
    curvature = None
    step_xi = xi
    if known is not None:
        if options.local_curvature and known.objective is None:
            tau = merit_parameter(tau, measures, options, max(measures.dHd, 0.0))
            reduction = measures.model_reduction(tau)
            step_xi = min(xi, reduction / (tau * dd))
        known = known if options.local_curvature else towards_random_point(known, linearization, draw)
        curvature = curvature_along(known, linearization, measures, full_step, dd, bound)
    tolerance = math.sqrt(torch.finfo(full_step.dtype).eps)
    model = MeritModel(
        tau, step_xi, request.beta, reduction, dd, measures.c_norm, measures.linear_norm, overlap, tolerance, options
    )
    return search(prober, direction, model, curvature, correct, memory.wary), xi


def _refuse_bad_numbers(status: Status, linearization: Linearization) -> None:
    if status is Status.NOT_FINITE:
        raise linearization.not_finite_error()
    if status is Status.INDEFINITE_PRECONDITIONER:
        raise ValueError("The preconditioner is not positive definite. It must approximate (J H⁻¹ Jᵀ)⁻¹.")


def _preconditioner_name(cache: JacobianCache, strategy: Strategy) -> str | None:
    if callable(strategy.preconditioner):
        return "user"
    if cache.spectrum is None:
        return None
    return "nystrom" if cache.gram is None else "gram"
