"""The merit parameter τ, (17) and (18), and the ratio parameter ξ, (22)."""

from typing import NamedTuple

from sisqo_torch.options import Options
from sisqo_torch.step.termination import Measures


class Merit(NamedTuple):
    """What one iteration hands to the next, besides x and y."""

    tau: float
    xi: float
    kkt_norm: float  # the second norm in (13)


def merit_parameter(tau: float, measures: Measures, options: Options, curvature: float | None = None) -> float:
    """Lower τ until the direction reduces the merit model enough. `curvature` stands in for q."""
    rise = measures.gd + (measures.curvature(options) if curvature is None else curvature)
    gain = measures.c_norm - measures.linear_norm
    if rise <= 0 or gain <= 0:
        return tau
    return _lowered(tau, (1 - options.sigma_c / options.epsilon_r) * gain / rise, options.merit_decrease)


def ratio_parameter(xi: float, tau: float, reduction: float, dd: float, options: Options) -> float:
    return _lowered(xi, reduction / (tau * dd), options.ratio_decrease) if reduction > 0 and tau * dd > 0 else xi


def _lowered(value: float, trial: float, least_fall: float) -> float:
    # The margin keeps a trial value that equals the old one in theory from counting as a fall.
    return value if value <= trial * (1 + 1e-12) else min((1 - least_fall) * value, trial)
