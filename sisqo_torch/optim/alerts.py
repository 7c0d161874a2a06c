"""Notices when a run is going wrong without failing, and says so once."""

import math

from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.options import Options
from sisqo_torch.report import Report
from sisqo_torch.state import Kept, Part
from sisqo_torch.step.parts import Normal

_STALLED_STEPS = 50
_LIMITED_STEPS = 20
_COLLAPSE = 1e-8


class Alerts(Part):
    least_violation = Kept("least_violation", math.inf)
    stalled = Kept("stalled_steps", 0)  # rises with each step that expects no progress, until there is some
    limited = Kept("limited_steps", 0)  # rises with each solve that hits its limit, and falls with each that does not
    given = Kept[tuple[str, ...]]("warnings", ())

    def watch(self, report: Report, scaled: Scaled, normal: Normal, options: Options) -> str | None:
        """Return a warning that has not been given before, if one is due."""
        if report.gentle_start:
            return None
        stuck = _is_stuck(scaled, normal)
        if report.violation < 0.9 * self.least_violation or not self.stalled:
            self.least_violation, self.stalled = report.violation, int(stuck)
        else:
            self.stalled = max(self.stalled + (1 if stuck else -3), 0)
        self.limited = max(self.limited + (1 if report.outcome == "iteration_limit" else -1), 0)
        if self.stalled >= _STALLED_STEPS:
            worst = max(report.violations, key=lambda name: report.violations[name], default="constraint")
            return self._once(
                "infeasible",
                f"The constraints look infeasible: the violation has stayed near {report.violation:.1e} for "
                f"{_STALLED_STEPS} steps (worst: '{worst}'), and no nearby point lowers it. Look for constraints that "
                "contradict each other, or use fewer constraints, a larger model or another starting point.",
            )
        if self.limited >= _LIMITED_STEPS:
            return self._once(
                "limit",
                "The linear solves keep hitting their iteration limit, so the steps are inexact. Pass "
                'jacobian="dense" or a preconditioner, or raise Options.max_krylov_iterations.',
            )
        if report.merit_parameter < _COLLAPSE * options.merit_parameter and "infeasible" not in self.given:
            return self._once(
                "collapse",
                f"The merit parameter has collapsed to {report.merit_parameter:.1e}, so the loss hardly counts any "
                "more. Scale the loss down, and remove constraints that are redundant or whose gradient vanishes at a "
                "solution.",
            )
        return None

    def _once(self, kind: str, message: str) -> str | None:
        if kind in self.given:
            return None
        self.given = (*self.given, kind)
        return message


def _is_stuck(scaled: Scaled, normal: Normal) -> bool:
    """A network near feasibility gains little per step too, so a small violation must be all but stationary."""
    here, c_norm = scaled.linearization, scaled.c_norm
    far = c_norm > 1e-2 * scaled.x_norm * math.sqrt(here.row_count / len(here.x))
    return c_norm > 100 * scaled.noise and normal.predicted_norm > (1 - (1e-2 if far else 1e-6)) * c_norm
