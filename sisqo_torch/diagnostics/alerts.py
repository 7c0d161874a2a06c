"""Notices when a run is going wrong without failing, and says so once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sisqo_torch.constraints.structure import label
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.diagnostics.report import Report
from sisqo_torch.globalization.changes import Changes
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.ranks import largest
from sisqo_torch.state import Part

_MESSAGES = {
    "infeasible": "The constraints look infeasible: the violation has stayed near {violation:.1e} for "
    "many steps (worst: '{name}'), and no nearby point lowers it. Look for constraints that contradict "
    "each other, or use fewer constraints, a larger model or another starting point.",
    "unlearnt": "{label} is not being learnt: its violation at newly drawn points is {violation:.1e}, and the steps no "
    "longer lower it. The network may have settled on a wrong solution, often with a jump that few points fall on. "
    "Check the fit. If it is poor, train for more steps, or fix the points.",
    "kink": "{label} has a kink: its gradient jumps, as that of max, abs or a norm does, "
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


class Signs(NamedTuple):
    """What a step shows besides its report."""

    scaled: Scaled
    predicted_norm: float  # the violation that the normal step expected to leave
    changes: Changes
    estimates_are_far: bool
    fit_is_lost: bool = False
    decay: float = 1.0  # the learning rate in use, over its peak
    first_tau: float = 0.0  # given where the step size depends on τ


@dataclass
class Alerts(Part):
    STALLED_STEPS = 50  # longer than a trust region takes to recover from a bad step
    UNMET_STEPS = 300  # steps that promise progress get longer than those that do not
    LIMITED_STEPS = 20
    OVERPOWERED_STEPS = 200  # a fit often comes back within a hundred,
    ENDING, LATE_WEIGHT = 0.1, 12  # but not once the learning rate has decayed this far
    SPENT = 0.02  # of the peak learning rate
    COLLAPSE = 1e-8
    LOOK_AT_SHAPES = 32  # steps at full strength

    least_violation: float = math.inf
    stalled_steps: int = 0  # rises with each step that expects no progress, until there is some
    far_violation: float = math.inf
    far_steps: int = 0  # in a row, far from feasible and no nearer than `far_violation`
    limited_steps: int = 0  # rises with each solve that hits its limit, and falls with each that does not
    overpowered_steps: int = 0
    strict_steps: int = 0
    given: tuple[str, ...] = ()

    def watch(self, report: Report, signs: Signs) -> tuple[str, str] | None:
        """Return the kind and the text of a warning that has not been given before, if one is due."""
        if not report.gentle_start:
            self._count(report, signs)
        if (found := self._finding(report, signs)) is None:
            return None
        kind, name = found
        figures = {"name": name, "violation": report.violation, "tau": report.merit_parameter}
        return self.give(kind, _MESSAGES[kind].format(label=label("" if name == "constraint" else name), **figures))

    def give(self, kind: str, text: str) -> tuple[str, str]:
        self.given += (kind,)
        return kind, text

    def _count(self, report: Report, signs: Signs) -> None:
        scaled, linearization = signs.scaled, signs.scaled.linearization
        # A network near feasibility gains little per step too, so a small violation must be all but stationary.
        stuck = scaled.is_violated and signs.predicted_norm > (1 - (1e-2 if scaled.is_far else 1e-6)) * scaled.c_norm
        stuck = (
            stuck and linearization.has_exact_rows
        ) or signs.estimates_are_far  # their models promise progress regardless
        if report.violation < 0.9 * self.least_violation or not self.stalled_steps:
            self.least_violation, self.stalled_steps = report.violation, int(stuck)
        else:
            self.stalled_steps = max(self.stalled_steps + (1 if stuck else -3), 0)
        far = scaled.is_far and not linearization.estimates and not signs.changes.keep_coming
        if far and self.far_steps and report.violation > 0.9 * self.far_violation:
            self.far_steps += 1
        else:
            self.far_violation, self.far_steps = report.violation, int(far)
        self.limited_steps = max(self.limited_steps + (1 if report.outcome == "iteration_limit" else -1), 0)
        weight = self.LATE_WEIGHT if signs.decay < self.ENDING else 1
        self.overpowered_steps = max(self.overpowered_steps + (weight if signs.fit_is_lost else -1), 0)
        self.strict_steps += 1

    def _finding(self, report: Report, signs: Signs) -> tuple[str, str] | None:
        given, scaled, changes, linearization = set(self.given), signs.scaled, signs.changes, signs.scaled.linearization
        if changes.are_noise and "noisy" not in given:
            return "noisy", _noisiest(linearization, changes)
        if report.gentle_start:
            return ("loose", "") if signs.decay < self.SPENT and scaled.is_violated and "loose" not in given else None
        if not given & _EXPLAIN_A_STALL and (found := self._cause_of_violation(report, signs)):
            return found
        if self.overpowered_steps >= self.OVERPOWERED_STEPS and not given & {"overpowered", *_EXPLAIN_A_STALL}:
            return "overpowered", ""
        if self.limited_steps >= self.LIMITED_STEPS and "limit" not in given:
            return "limit", ""
        if report.merit_parameter < self.COLLAPSE * signs.first_tau and not given & {"collapse", *_EXPLAIN_A_STALL}:
            return "collapse", ""
        return None

    def _cause_of_violation(self, report: Report, signs: Signs) -> tuple[str, str] | None:
        linearization, changes = signs.scaled.linearization, signs.changes
        if self.strict_steps == self.LOOK_AT_SHAPES:
            if name := _named(linearization, lambda block: _must_vanish(block) and block.shape().is_squares):
                return "degenerate", name
            if name := _named(linearization, lambda block: _must_vanish(block) and block.shape().is_norm):
                return "kink", name
        is_stalled = self.stalled_steps >= self.STALLED_STEPS and not changes.futile
        is_unmet = self.far_steps >= self.UNMET_STEPS and "unmet" not in self.given
        worst = max(report.violations, key=report.violations.__getitem__, default="constraint")
        if is_stalled or self.far_steps == self.STALLED_STEPS:

            def is_worst_with_kinks(block: Block) -> bool:
                return any((leaf.name or "constraint") == worst for leaf in block.leaves) and block.shape().has_kinks

            if _named(linearization, is_worst_with_kinks):
                return "kink", worst
        if (
            is_stalled
        ):  # while the draws account for the violation the steps are short, and say nothing of nearby points
            is_held = changes.keep_coming and not changes.unexplained(signs.scaled.c_norm)
            return "unlearnt" if is_held else "infeasible", worst
        return ("unmet", worst) if is_unmet else None


def _must_vanish(block: Block) -> bool:
    return not getattr(block.function.declaration, "has_limits", False)


def _named(linearization: Linearization, holds: Callable[[Block], bool]) -> str | None:
    """The name of a constraint for which it holds, if it does for one on any rank."""
    with linearization.ranks.together():
        names = [block.function.name or "constraint" for block in linearization.exact_blocks if holds(block)]
    return next(iter(names), "constraint") if linearization.ranks.agree(bool(names))[0] else None


def _noisiest(linearization: Linearization, changes: Changes) -> str:
    if changes.jump is None or not linearization.leaves:
        return "constraint"
    sizes = [
        largest(piece).item() for piece in changes.jump.split_with_sizes([leaf.size for leaf in linearization.leaves])
    ]
    return linearization.leaves[sizes.index(max(sizes))].name or "constraint"
