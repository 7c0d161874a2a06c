"""Notices when a run is going wrong without failing, and says so once."""

import math
from collections.abc import Callable

from torch import Tensor

from sisqo_torch.constraints.structure import label
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.optim.diagnosis import Row, worst_row
from sisqo_torch.ranks import largest
from sisqo_torch.report import Report
from sisqo_torch.safeguards.continuity import Fixed
from sisqo_torch.safeguards.gentle_start import ENDING
from sisqo_torch.safeguards.tracking import is_surely_far
from sisqo_torch.state import Kept, Part, State

_STALLED_STEPS = 50  # longer than a trust region takes to recover from a bad step
_UNMET_STEPS = 300  # steps that promise progress get longer than those that do not
_LIMITED_STEPS = 20
_OVERPOWERED_STEPS = 200  # a fit often comes back within a hundred,
_LATE_WEIGHT = 12  # but not once the run is ending
_COLLAPSE = 1e-8
_SPENT = 0.02  # of the peak learning rate
_PROBED_AT = (32, 64, 128, 256, 512, 2048)  # steps at full strength after which a degenerate row is looked for
_KINK_INTERVAL = 25  # steps; iterates that cross a kink to and fro are near it only some of the time
_MOST_PROBED = 8  # tensors

_MESSAGES = {
    "infeasible": "The constraints look infeasible: the violation has stayed near {violation:.1e} for "
    f"{_STALLED_STEPS} steps (worst: '{{name}}'), and no nearby point lowers it. Look for constraints that contradict "
    "each other, or use fewer constraints, a larger model or another starting point.",
    "unlearnt": "{label} is not being learnt: its violation at newly drawn points is {violation:.1e}, and the steps no "
    "longer lower it. The network may have settled on a wrong solution, often with a jump that few points fall on. "
    "Check the fit. If it is poor, train for more steps, or fix the points.",
    "kink": "{label} has a kink where training has taken it: its gradient jumps, as that of max, abs or a norm does, "
    "or that of a repeated singular value. Its linearization cannot hold it at zero there (the violation is "
    "{violation:.1e}). Constrain the smooth pieces instead, such as each entry for a norm, or WᵀW − I for a spectrum.",
    "unmet": "{label} is not being met: its violation is {violation:.1e} and has stopped falling, though the steps "
    "expect to lower it. If it is built on abs, max or a norm, constrain the smooth pieces. Otherwise try another lr.",
    "degenerate": "{label} touches zero without changing sign, as a sum of squares does, so its gradient vanishes "
    "where it is met and it is enforced slowly and loosely. Return the terms themselves, not their squares or mean.",
    "noisy": "{label} is noisy: at the same parameters its value changes from step to step, and training does not "
    "make that change shrink. Each step now removes only a small share of it, so it is met roughly at best, and may "
    "stay violated. For an exact constraint, evaluate it on fixed data and with dropout off. For a mean over batches, "
    "use ExpectedConstraint, or ObservedConstraint with Constrained.",
    "overpowered": "The constraints seem to have overpowered the loss: they have been holding back "
    "much of its gradient. The model may be feasible but wrong, as u = 0 is for many equations. Check the "
    "fit. If it is poor, train for more steps, try another lr, or raise Options.gentle_start_steps.",
    "loose": "The learning rate is nearly spent, and the constraints are still being eased in: the violation is "
    "{violation:.1e}. Enforcing them sooner would have cost the fit. Train for more steps or with a higher lr, or pass "
    "Options(gentle_start_steps=0) if they must hold whatever that costs.",
    "limit": "The linear solves keep hitting their iteration limit, so the steps are inexact. Pass "
    'jacobian="dense" or a preconditioner, or raise Options.max_krylov_iterations.',
    "collapse": "The merit parameter has collapsed to {tau:.1e}, so the loss hardly counts any more. Scale the loss "
    "down, and remove constraints that are redundant or whose gradient vanishes at a solution.",
}
_EXPLAIN_A_STALL = {"infeasible", "unlearnt", "kink", "degenerate", "noisy"}


class Alerts(Part):
    least_violation = Kept("least_violation", math.inf)
    stalled = Kept("stalled_steps", 0)  # rises with each step that expects no progress, until there is some
    far_violation = Kept("far_violation", math.inf)
    far_steps = Kept("far_steps", 0)  # in a row, far from feasible and no nearer than `far_violation`
    limited = Kept("limited_steps", 0)  # rises with each solve that hits its limit, and falls with each that does not
    overpowered = Kept("overpowered_steps", 0)
    strict_steps = Kept("strict_steps", 0)
    given = Kept[tuple[str, ...]]("warnings", ())

    def __init__(self, state: State, scaled: Scaled, step: Tensor | None, fit_is_lost: bool, decay: float) -> None:
        super().__init__(state)
        self._step = step
        self._scaled, self._here, self._fit_is_lost, self._decay = scaled, scaled.linearization, fit_is_lost, decay

    def watch(self, report: Report, predicted_norm: float, first_tau: float) -> tuple[str, str] | None:
        """Return the kind and the text of a warning that has not been given before, if one is due."""
        if not report.gentle_start:
            self._count(report, predicted_norm)
        found = self._finding(report, first_tau)
        if found is None:
            return None
        kind, name = found
        self.given = (*self.given, kind)
        named = label("" if name == "constraint" else name)
        return kind, _MESSAGES[kind].format(
            label=named, name=name, violation=report.violation, tau=report.merit_parameter
        )

    def _count(self, report: Report, predicted_norm: float) -> None:
        stuck = _is_stuck(self._scaled, predicted_norm) and self._here.has_exact_rows
        if self._here.estimates:  # their linear models promise progress whatever becomes of it
            stuck |= is_surely_far(self._here)
        if report.violation < 0.9 * self.least_violation or not self.stalled:
            self.least_violation, self.stalled = report.violation, int(stuck)
        else:
            self.stalled = max(self.stalled + (1 if stuck else -3), 0)
        far = self._scaled.is_far and not self._here.estimates and not Fixed(self.state).keeps_changing
        if far and self.far_steps and report.violation > 0.9 * self.far_violation:
            self.far_steps += 1
        else:
            self.far_violation, self.far_steps = report.violation, int(far)
        self.limited = max(self.limited + (1 if report.outcome == "iteration_limit" else -1), 0)
        weight = _LATE_WEIGHT if self._decay < ENDING else 1
        self.overpowered = max(self.overpowered + (weight if self._fit_is_lost else -1), 0)
        self.strict_steps += 1

    def _finding(self, report: Report, first_tau: float) -> tuple[str, str] | None:
        given, continuity = set(self.given), Fixed(self.state)
        if continuity.is_noisy and "noisy" not in given:
            return "noisy", self._noisiest(continuity)
        if report.gentle_start:
            return ("loose", "") if self._decay < _SPENT and self._scaled.is_violated and "loose" not in given else None
        names = sorted(report.violations, key=lambda name: -report.violations[name]) or ["constraint"]
        explained = given & _EXPLAIN_A_STALL
        if self.stalled >= _STALLED_STEPS and not explained and not continuity.futile:
            # While the draws account for the violation the steps are held short, and say nothing of nearby points.
            held = continuity.keeps_changing and not continuity.lasting(self._scaled.c_norm)
            worst, cause = names[0], "unlearnt" if held else "infeasible"
            return self._diagnosed(worst) or ("kink" if self._holds(Row.has_kink, worst) else cause, worst)
        if self.strict_steps in _PROBED_AT and not explained:
            count = self._here.ranks.agree(min(len(names), _MOST_PROBED))[0]  # shards may have different tensors
            for name in (names * _MOST_PROBED)[: int(count)]:
                if found := self._diagnosed(name):
                    return found
        due = self.strict_steps > _STALLED_STEPS and self.strict_steps % _KINK_INTERVAL == 0 and not explained
        if due and self._scaled.is_far and not continuity.keeps_changing and self._holds(Row.has_kink, names[0]):
            return "kink", names[0]
        if self.far_steps >= _UNMET_STEPS and not explained and "unmet" not in given:
            return "unmet", names[0]
        if self.overpowered >= _OVERPOWERED_STEPS and not given & {"overpowered", *_EXPLAIN_A_STALL}:
            return "overpowered", ""
        if self.limited >= _LIMITED_STEPS and "limit" not in given:
            return "limit", ""
        if report.merit_parameter < _COLLAPSE * first_tau and not given & {"collapse", *explained}:
            return "collapse", ""
        return None

    def _diagnosed(self, name: str) -> tuple[str, str] | None:
        if self._holds(Row.is_a_square, name):
            return "degenerate", name
        return ("kink", name) if self._holds(Row.is_a_norm, name) else None

    def _holds(self, test: Callable[[Row], bool], name: str) -> bool:
        """Whether it does on any rank."""
        try:
            row = None if self._step is None else worst_row(self._here, name, self._step)
            holds = row is not None and test(row)
        except Exception:  # a probe may need a derivative that the function lacks, which is no fault of this step
            holds = False
        return bool(self._here.ranks.agree(holds)[0])

    def _noisiest(self, continuity: Fixed) -> str:
        leaves = self._here.leaves
        if continuity.jump is None or not leaves:
            return "constraint"
        sizes = [largest(piece).item() for piece in continuity.jump.split_with_sizes([leaf.size for leaf in leaves])]
        return leaves[sizes.index(max(sizes))].name or "constraint"


def _is_stuck(scaled: Scaled, predicted_norm: float) -> bool:
    """A network near feasibility gains little per step too, so a small violation must be all but stationary."""
    return scaled.is_violated and predicted_norm > (1 - (1e-2 if scaled.is_far else 1e-6)) * scaled.c_norm
