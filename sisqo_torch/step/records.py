"""What goes into an iteration and what comes out."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from sisqo_torch.step.jacobian_cache import JacobianCache
from sisqo_torch.step.lipschitz import Lipschitz
from sisqo_torch.step.subproblem import Metric


class Memory(NamedTuple):
    """What one iteration hands to the next."""

    y: Tensor  # in the scale of the user's constraints
    tau: float
    xi: float
    kkt_norm: float = math.inf  # the second norm in (13)
    mu: float = 0.0
    radius: float = math.inf
    wary: bool = False  # c has been seen to have a restricted domain
    cache: JacobianCache = JacobianCache()


class Request(NamedTuple):
    """What an optimizer asks of one iteration."""

    gradient: Tensor  # g + Jᵀy, or a running mean of it
    constraint_force: Tensor  # the exact Jᵀy
    metric: Metric
    beta: float
    lipschitz: Lipschitz | None  # None takes α = β, for a metric that already bounds the step
    max_iterations: int
    first_radius: float | None = None
    least_damping: float = 0.0
    dual_rate: float = 1.0


class Result(NamedTuple):
    step: Tensor | None
    memory: Memory
    report: dict[str, Any]
    force_change: Tensor | None = None  # Jᵀδ, where it came for free
    stuck: bool = False  # c is far from zero, and the linearization offers no way down
