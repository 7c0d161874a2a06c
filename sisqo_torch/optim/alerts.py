"""Notices when a run is going wrong without failing, and says so once."""

import math
from typing import NamedTuple

from sisqo_torch.options import Options
from sisqo_torch.report import Report

_STALLED_STEPS = 50
_LIMITED_STEPS = 20
_COLLAPSE = 1e-8


class Alerts(NamedTuple):
    least_violation: float = math.inf
    stalled: int = 0  # rises with each step that expects no progress on a real violation, until there is some
    limited: int = 0  # rises with each solve that hits its limit, and falls with each that does not
    raised: tuple[str, ...] = ()


def watch(alerts: Alerts, report: Report, stuck: bool, options: Options) -> tuple[Alerts, str | None]:
    """Return the updated record, and a warning that has not been given before, if one is due."""
    if report.outcome == "paused" or report.gentle_start:
        return alerts, None
    improved = report.violation < 0.9 * alerts.least_violation or not alerts.stalled
    alerts = Alerts(
        report.violation if improved else alerts.least_violation,
        int(stuck) if improved else max(alerts.stalled + (1 if stuck else -3), 0),
        max(alerts.limited + (1 if report.outcome == "iteration_limit" else -1), 0),
        alerts.raised,
    )
    if alerts.stalled >= _STALLED_STEPS:
        worst = max(report.violations, key=lambda name: report.violations[name], default="constraint")
        kind = "infeasible"
        message = (
            f"The constraints look infeasible: the violation has stayed near {report.violation:.1e} for "
            f"{_STALLED_STEPS} steps (worst: '{worst}'), and no nearby point lowers it. Look for constraints that "
            "contradict each other, or use fewer constraints, a larger model or another starting point."
        )
    elif alerts.limited >= _LIMITED_STEPS:
        kind = "limit"
        message = (
            "The linear solves keep hitting their iteration limit, so the steps are inexact. Pass "
            'jacobian="dense" or a preconditioner, or raise Options.max_krylov_iterations.'
        )
    elif report.merit_parameter < _COLLAPSE * options.merit_parameter and "infeasible" not in alerts.raised:
        kind = "collapse"
        message = (
            f"The merit parameter has collapsed to {report.merit_parameter:.1e}, so the loss hardly counts any more. "
            "Scale the loss down, and remove constraints that are redundant or whose gradient vanishes at a solution."
        )
    else:
        return alerts, None
    if kind in alerts.raised:
        return alerts, None
    return alerts._replace(raised=(*alerts.raised, kind)), message
