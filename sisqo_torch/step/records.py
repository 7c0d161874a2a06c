"""What goes into an iteration and what comes out."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from sisqo_torch.step.jacobian_cache import JacobianCache
from sisqo_torch.step.lipschitz import Lipschitz
from sisqo_torch.step.subproblem import Metric

ROUNDING_DAMPING = 1e5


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
    first_reach: float = 1.0  # otherwise the first radius is this share of ‖x‖
    least_damping: float = 0.0
    most_radius: float = math.inf
    rounding_damping: float = ROUNDING_DAMPING  # μ stays above this times eps²
    plain_tolerance: float = 0.1  # of a normal solve that has no preconditioner
    relative_merit: bool = False  # measure τ against the gradient's size, so that the loss's scale has no say


class Result(NamedTuple):
    step: Tensor | None
    memory: Memory
    report: dict[str, Any]
    pull: Tensor | None = None  # Jᵀδ in the scaled variables, where it came for free
    undamped_share: float = 0.0  # of the normal step's gain; the rest is owed to the extra variables
    stuck: bool = False  # c is not zero, and the linearization offers no way down
