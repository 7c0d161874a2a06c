"""The merit parameter τ, (17) and (18), and the ratio parameter ξ, (22)."""

import math
from dataclasses import dataclass

from sisqo_torch.options import Options
from sisqo_torch.state import Part, kept
from sisqo_torch.step.parts import Direction
from sisqo_torch.step.termination import Measures, Tests


@dataclass
class Merit(Part):
    """What one iteration hands to the next, besides x and y. `None` stands for the first value, from the options."""

    tau: float | None = None
    xi: float | None = None
    kkt_norm: float = kept(math.inf, "rows", "parameters")  # the second norm in (13)

    def learn(self, direction: Direction, tests: Tests, tau: float, xi: float | None = None) -> None:
        """The updates of τ and ξ rest on a passed test, so without one they serve their own step alone.

        `tests.tau` may be the kept τ times a unit, which `tau` then has too.
        """
        self.kkt_norm = direction.measures.kkt_norm
        if direction.test is not None:
            self.tau, self.xi = (self.tau or tests.options.merit_parameter) * (tau / tests.tau), xi or self.xi


def merit_parameter_after(direction: Direction, tests: Tests) -> float:
    """τ stays after TT1, and otherwise follows (17) and (18)."""
    return tests.tau if direction.test == "TT1" else merit_parameter(tests.tau, direction.measures, tests.options)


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
