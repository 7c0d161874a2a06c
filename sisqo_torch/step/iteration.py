"""Algorithm 1, from a linearization to a step. Nothing is written here: the caller commits the result."""

import math
from typing import Any

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.system import Status
from sisqo_torch.step.assembly import Assembly, assemble, refuse_bad_numbers
from sisqo_torch.step.jacobian_cache import Strategy
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.normal import Normal
from sisqo_torch.step.records import Memory, Request, Result
from sisqo_torch.step.search import Move, merit_step, whole_step
from sisqo_torch.step.tangential import Direction, tangential_step
from sisqo_torch.step.termination import Tests
from sisqo_torch.step.trial import Prober
from sisqo_torch.step.trust import bounded_normal_step, next_damping, next_radius

_MERIT_UNIT = 8.0  # times the default τ, just under the least τ_trial that multipliers of the expected size give


def iterate(linearization: Linearization, request: Request, memory: Memory, strategy: Strategy, draw: int) -> Result:
    options, beta = strategy.options, request.beta
    if request.metric.t == 0:
        return Result(None, memory, {"outcome": "paused"})
    parts = assemble(linearization, request, memory, strategy, draw)
    radius = memory.radius
    if options.damping and math.isinf(radius):
        radius = request.first_radius or max(request.first_reach * parts.x_norm, 1.0)
    radius = min(radius, request.most_radius)

    problem, normal = bounded_normal_step(parts.problem, radius, options)
    refuse_bad_numbers(normal.status, linearization)

    unit = _MERIT_UNIT / (parts.gradient_norm or 1.0) if request.relative_merit else 1.0
    tests = Tests(memory.tau * unit, beta, memory.kkt_norm, options)
    direction = tangential_step(problem, normal, tests)
    if isinstance(direction, Status):
        refuse_bad_numbers(direction, linearization)
    assert isinstance(direction, Direction)

    tau = tests.tau if direction.test == "TT1" else merit_parameter(tests.tau, direction.measures, options)
    prober = Prober(linearization, problem, parts.cache.row_scale, parts.noise, options)
    if request.lipschitz is None:
        move = whole_step(prober, direction, beta, memory)
    else:
        move = merit_step(prober, direction, beta, tau, memory.xi, request.lipschitz, draw)

    if direction.test is not None:  # the paper's updates of τ and ξ rest on a passed test
        memory = memory._replace(tau=memory.tau if tau == tests.tau else tau / unit, xi=move.xi)
    if options.damping:
        excess = move.trial.excess if move.trial else math.inf if move.blocked else 0.0
        radius = next_radius(radius, problem, normal, move.size.alpha, excess, direction.measures.uu, move.shortened)
        radius = min(radius, request.most_radius)
        memory = memory._replace(radius=radius, mu=next_damping(problem.mu, normal, radius, direction.status))
    memory = _advanced(memory, parts, normal, direction, move)
    return Result(
        step=move.trial.step if move.trial else None,
        memory=memory,
        report=_report(parts, problem.mu, radius, normal, direction, move, strategy),
        pull=direction.pull,
        undamped_share=_undamped_share(parts, normal),
        stuck=_is_stuck(parts, normal, linearization),
    )


def _undamped_share(parts: Assembly, normal: Normal) -> float:
    c_norm = parts.problem.c_norm
    gain = c_norm - normal.residual_norm
    return (c_norm - normal.undamped_norm) / gain if gain > 0 and c_norm > 100 * parts.noise else 0.0


def _is_stuck(parts: Assembly, normal: Normal, linearization: Linearization) -> bool:
    """A network near feasibility gains little per step too, so a small violation must be all but stationary."""
    c_norm = parts.problem.c_norm
    far = c_norm > 1e-2 * parts.x_norm * math.sqrt(linearization.row_count / len(linearization.x))
    return c_norm > 100 * parts.noise and normal.undamped_norm > (1 - (1e-2 if far else 1e-6)) * c_norm


def _advanced(memory: Memory, parts: Assembly, normal: Normal, direction: Direction, move: Move) -> Memory:
    """Take the dual step y ← y + δ, and age the cached Jacobian."""
    cache = parts.cache
    delta = direction.delta if cache.row_scale is None else direction.delta * cache.row_scale
    cache = cache.aged(normal.iterations + direction.iterations + move.iterations, parts.problem.c_norm)
    stale = cache.matrix is not None and cache.age > 1 and (move.blocked or move.shortened)
    return memory._replace(
        y=memory.y + delta.to(memory.y.dtype),
        kkt_norm=direction.measures.kkt_norm,
        wary=memory.wary or move.left_domain,
        cache=cache.expired() if stale else cache,
    )


def _report(
    parts: Assembly, mu: float, radius: float, normal: Normal, direction: Direction, move: Move, strategy: Strategy
) -> dict[str, Any]:
    cache, outcome = parts.cache, direction.outcome
    if move.blocked:
        outcome = "blocked"
    elif move.trial is None and outcome == "accepted":
        outcome = "stationary"
    elif move.trial is not None and outcome == "stationary":  # MINRES reached rounding with no test met
        outcome = "breakdown"
    automatic = None if cache.spectrum is None else "nystrom" if cache.gram is None else "gram"
    return {
        "outcome": outcome,
        "test": direction.test if move.trial else None,
        "step_size": move.size.alpha,
        "min_step_size": move.size.least,
        "max_step_size": move.size.most,
        "lipschitz": move.curvature.lipschitz,
        "jacobian_lipschitz": move.curvature.jacobian_lipschitz,
        "cg_iterations": normal.iterations + move.iterations,
        "minres_iterations": direction.iterations,
        "jacobian": "matrix_free" if cache.matrix is None else "dense",
        "jacobian_age": 0 if cache.matrix is None else cache.age,
        "preconditioner": "user" if callable(strategy.preconditioner) else automatic,
        "damping": mu,
        "trust_radius": radius,
        "hessian_shift": direction.hessian_shift,
        "corrected": bool(move.trial and move.trial.corrected),
    }
