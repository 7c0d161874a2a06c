"""Damping, and the trust radius that it enforces on the normal step."""

import math

import torch

from sisqo_torch.linalg.system import Status
from sisqo_torch.options import Options
from sisqo_torch.step.normal import Normal, normal_step
from sisqo_torch.step.subproblem import Subproblem

_MOST_RESOLVES = 12
_AIM = 0.7  # of the radius, so that the next step seldom needs a second solve
_MOST_DAMPING = 1e12


def bounded_normal_step(problem: Subproblem, radius: float, options: Options) -> tuple[Subproblem, Normal]:
    """Raise μ until the normal step fits the radius. Clipping it instead would keep its least reliable parts."""
    normal, iterations = normal_step(problem, options), 0
    for attempt in range(_MOST_RESOLVES):
        if not (problem.mu and normal.length > radius):
            break
        iterations += normal.iterations
        mu = max(_damping_for(normal, problem.mu, _AIM * radius), problem.mu * 2 ** (attempt + 1))
        problem = problem._replace(mu=mu)
        normal = normal_step(problem, options)
    return problem, normal._replace(iterations=normal.iterations + iterations)


def _damping_for(normal: Normal, mu: float, length: float) -> float:
    """The μ that would give this length if v lay along a single singular vector of J."""
    sigma_squared = (normal.length / normal.w_norm) ** 2 if normal.w_norm else 0.0
    return (sigma_squared + mu) * normal.length / length - sigma_squared


def next_damping(mu: float, normal: Normal, radius: float, status: Status) -> float:
    wanted = max(_damping_for(normal, mu, _AIM * radius), mu / 3)
    if Status.ITERATION_LIMIT in (normal.status, status):
        wanted = max(wanted, min(2 * mu, 1e-2))  # more damping makes the solves easier
    eps = torch.finfo(normal.v.dtype).eps
    if normal.length < 100 * eps * normal.w_norm:  # contradictory rows make w so long that v is only its rounding
        wanted = max(wanted, math.sqrt(eps))
    return min(wanted, _MOST_DAMPING)


def next_radius(
    radius: float, problem: Subproblem, normal: Normal, alpha: float, excess: float, uu: float, shortened: bool = False
) -> float:
    """Compare the normal step's promised gain with the true change in c.

    `excess` is by how much ‖c‖ came out above its linear prediction. Curvature is quadratic in the step, so v
    answers for its share of the squared length.
    """
    gain = alpha * max(problem.c_norm - normal.undamped_norm, 0.0)
    if normal.length == 0:
        return radius
    blame = excess * normal.length**2 / (normal.length**2 + uu)
    if blame > 0.75 * gain + 1e-9 * problem.c_norm or (shortened and normal.length**2 > uu):
        return max(min(radius, normal.length) * min(max(alpha, 0.1), 0.5), math.ulp(1.0))
    if blame <= 0.25 * gain and normal.length > 0.3 * radius:
        return radius * 2.0
    return radius
