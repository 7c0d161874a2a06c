"""An optimizer's choice of parts, and what outlasts a step besides theirs."""

import math
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from sisqo_torch.curvature.base import Curvature, Point
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Effort, Scaled
from sisqo_torch.jacobian.choice import Choice
from sisqo_torch.jacobian.force import ExactForce
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.subproblem import ScaledSubproblem
from sisqo_torch.options import Options
from sisqo_torch.ranks import Ranks
from sisqo_torch.safeguards.active_set import Done
from sisqo_torch.safeguards.conditioning import Conditioning
from sisqo_torch.safeguards.continuity import Fixed
from sisqo_torch.safeguards.correction import Correction, FactoredCorrection, Uncorrected
from sisqo_torch.safeguards.damping import TrustRegion, Undamped
from sisqo_torch.safeguards.gentle_start import AtOnce
from sisqo_torch.safeguards.opposition import Unopposed
from sisqo_torch.safeguards.steering import Unsteered
from sisqo_torch.safeguards.tracking import Tracking
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import Kept, Part, State
from sisqo_torch.step.parts import Search

_ROUNDING_DAMPING = 1e5  # times eps²; with less, long normal steps chase the rounding in c


class Stepped(NamedTuple):
    step: Tensor | None
    warning: tuple[str, str] | None


class Method(Part):
    """A subclass chooses the parts."""

    effort: ClassVar[Effort]
    watches_merit: ClassVar[bool] = True  # the step size depends on τ
    warm_starts: ClassVar[bool] = True  # the solves start from the last multipliers
    relative_merit = True  # τ is measured against the gradient's size, so that the loss's scale has no say

    steps = Kept("steps", 0)
    y = Kept[Tensor | None]("multipliers", None, "rows")  # in the scale of the user's constraints
    reported_y = Kept[Tensor | None]("reported_multipliers", None, "rows")  # where the user is to see others
    tau = Kept[float | None]("merit_parameter", None)
    xi = Kept[float | None]("ratio_parameter", None)
    kkt_norm = Kept("kkt_norm", math.inf, "rows", "parameters")
    peak_lr = Kept("peak_learning_rate", 0.0)  # of the groups that move now
    peaks = Kept[tuple[float, ...]]("peak_learning_rates", ())  # of each group
    ratios = Kept[tuple[float, ...]]("relative_learning_rates", ())  # when they were last not all 0
    report = Kept[dict[str, Any] | None]("report", None)

    def __init__(self, state: State, groups: Groups, choice: Choice, options: Options) -> None:
        super().__init__(state)
        self.groups, self.choice, self.options = groups, choice, options
        self.jacobian_reuse = options.jacobian_reuse
        if not groups.lr and len(self.ratios) == len(groups.ratios):
            groups.ratios = self.ratios

    @property
    def decay(self) -> float:
        """The learning rate over its peak so far."""
        return self.groups.lr / self.peak_lr if self.groups.lr else 1.0

    def curvature(self) -> Curvature:
        raise NotImplementedError

    def first_radius(self, scaled: Scaled) -> float:
        raise NotImplementedError

    def search(self, point: Point, scaled: Scaled, problem: ScaledSubproblem) -> Search[ScaledSubproblem, Move]:
        raise NotImplementedError

    def route(self, here: Linearization, curvature: Curvature) -> Route:
        return self.choice.route(
            self.state,
            here,
            self.options,
            self.jacobian_reuse,
            curvature.is_diagonal,
            overlap=Conditioning(self.state).overlap,
            rough_scale=curvature.rough_scale,
        )

    def gentle_start(self, here: Linearization) -> AtOnce:
        return AtOnce(self.state)

    def force(self, here: Linearization) -> ExactForce:
        return ExactForce(self.state)

    def opposition(self) -> Unopposed:
        return Unopposed(self.state)

    def steering(self, scaled: Scaled) -> Unsteered:
        return Unsteered(self.state)

    def correction(self, problem: ScaledSubproblem) -> Uncorrected:
        if not self.options.correction:
            return Uncorrected()
        return (FactoredCorrection if problem.solver.factored else Correction)(self.options)

    def least_damping(self, here: Linearization, continuity: Fixed) -> float:
        return min(_ROUNDING_DAMPING * here.eps**2, 1e-3)

    def holding_damping(self, here: Linearization, problem: ScaledSubproblem) -> float:
        """That of `Anchor`."""
        return math.inf

    def damping(self, scaled: Scaled, continuity: Fixed, gentle_start: AtOnce, boost: float) -> Undamped:
        usual, least = self.first_radius(scaled), self.least_damping(scaled.linearization, continuity)
        most = continuity.most_radius(boost * usual, scaled.c_norm, self.decay, gentle_start.forced)
        return TrustRegion(self.state, usual, max(least, gentle_start.least_damping), most)

    def coast(self, x: Tensor, gradient: Tensor, ranks: Ranks) -> Tensor | None:
        """Return a step that needs no linearization, if the last one has left such a step to take."""
        return None

    def free_step(self, here: Linearization, gradient: Tensor) -> Stepped | None:
        """Return a step that needs no solve, if one will do."""
        return None

    def plan_ahead(self, scaled: Scaled, done: Done, tracking: Tracking, route: Route) -> None:
        """Keep what `coast` needs."""

    def finish(self, report: dict[str, Any]) -> dict[str, Any]:
        """Called last, unless every learning rate is 0. Return more fields for the report."""
        return {}

    def gradient(self, ranks: Ranks) -> Tensor:
        """Return g, as a new tensor."""
        return self.groups.finite_gradient(ranks)

    def count_step(self) -> None:
        groups = self.groups
        peaks = self.peaks or tuple(self.peak_lr * ratio for ratio in groups.ratios)
        self.peaks = tuple(map(max, zip_longest(groups.rates, peaks[: len(groups.rates)], fillvalue=0.0)))
        peak = max(self.peaks[owner] for owner in groups.owners if groups.rates[owner] or not groups.lr)
        self.warming_up = self.steps > 0 and peak > self.peak_lr
        self.peak_lr, self.ratios, self.steps = peak, groups.ratios, self.steps + 1
