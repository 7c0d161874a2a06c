"""A normal step on its own: one Levenberg–Marquardt iteration on ‖c‖."""

import dataclasses
import math

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.system import Status
from sisqo_torch.step.assembly import assemble, refuse_bad_numbers
from sisqo_torch.step.jacobian_cache import Strategy
from sisqo_torch.step.records import Memory, Request
from sisqo_torch.step.subproblem import Metric
from sisqo_torch.step.trial import Prober
from sisqo_torch.step.trust import bounded_normal_step, next_damping, next_radius

_KRYLOV_LIMIT = 500
_MOST_TRIALS = 12


def restoration_step(
    linearization: Linearization, metric: Metric, memory: Memory, strategy: Strategy, draw: int
) -> tuple[Tensor | None, Memory | None]:
    """Return a step that lowers ‖c‖ and the memory for the next one, or two `None`s if there is no such step."""
    options = dataclasses.replace(strategy.options, damping=True, correction=True, jacobian_reuse=1)
    zero = torch.zeros_like(linearization.x)
    request = Request(zero, zero, metric._replace(t=1.0), 1.0, None, _KRYLOV_LIMIT, rounding_damping=1.0)
    parts = assemble(linearization, request, memory, strategy._replace(options=options), draw)
    problem, cache = parts.problem, parts.cache
    radius = max(parts.x_norm, 1.0) if math.isinf(memory.radius) else memory.radius
    for _ in range(_MOST_TRIALS):
        problem, normal = bounded_normal_step(problem, radius, options)
        refuse_bad_numbers(normal.status, linearization)
        if normal.length == 0:
            break
        predicted = torch.add(normal.residual, normal.w, alpha=-problem.mu)
        prober = Prober(linearization, problem, cache.row_scale, 0.0, options)
        trial = prober.attempt(normal.v, predicted, correct=True, verify=True)
        if trial.excess < problem.c_norm - normal.undamped_norm:
            radius = next_radius(radius, problem, normal, 1.0, trial.excess, 0.0)
            mu = next_damping(problem.mu, normal, radius, Status.CONVERGED)
            return trial.step, memory._replace(
                mu=mu, radius=radius, cache=cache.aged(normal.iterations, problem.c_norm)
            )
        radius = min(radius, normal.length) / 4
    return None, None
