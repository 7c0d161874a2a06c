"""All that each optimizer remembers besides its parameters' own entries, part by part."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from torch import Tensor

from sisqo_torch.curvature.adam import Metric
from sisqo_torch.curvature.adaptive import StepSizes
from sisqo_torch.curvature.gauss_newton import Shift
from sisqo_torch.curvature.lbfgs import LBFGS
from sisqo_torch.curvature.units import Units
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.diagnostics.alerts import Alerts
from sisqo_torch.diagnostics.kinks import Kinks
from sisqo_torch.diagnostics.watch import Watch
from sisqo_torch.globalization.averaging import Averaging
from sisqo_torch.globalization.changes import Changes
from sisqo_torch.globalization.continuation import Conflict, Continuation
from sisqo_torch.globalization.dual_ascent import DualAscent
from sisqo_torch.globalization.point_pool import PointPool
from sisqo_torch.globalization.rising_weight import RisingWeight
from sisqo_torch.globalization.steering import Steering
from sisqo_torch.globalization.tracking import Tracking
from sisqo_torch.globalization.trust_region import TrustRegion
from sisqo_torch.globalization.whole_step import WholeStep
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.route import Route
from sisqo_torch.qp.warm_start import WarmStart
from sisqo_torch.state import Part, kept, part
from sisqo_torch.step.merit import Merit


@dataclass
class Layout(Part):
    """What the other parts' vectors are laid over. Parameters are named by their positions in the groups."""

    trainable: tuple[int, ...] | None = None
    reached: tuple[int, ...] | None = kept(None, "parameters")  # by the constraints, where that matters
    leaves: tuple[tuple[Any, ...], ...] | None = None
    nesting: Any = None
    has_limits: bool = False
    was_resized: bool = False
    random_stream: int | None = None


@dataclass
class Schedule(Part):
    """What the learning rates have been."""

    steps: int = 0
    peak: float = 0.0  # of the groups that move now
    peaks: tuple[float, ...] = ()  # of each group
    ratios: tuple[float, ...] = ()  # to the largest, when they were last not all 0
    decay: float = 1.0  # the learning rate over its peak

    def count(self, groups: Groups) -> None:
        peaks = self.peaks or tuple(self.peak * ratio for ratio in groups.ratios)
        self.peaks = tuple(map(max, zip_longest(groups.rates, peaks[: len(groups.rates)], fillvalue=0.0)))
        self.peak = max(self.peaks[owner] for owner in groups.owners if groups.rates[owner] or not groups.lr)
        self.steps, self.decay = self.steps + 1, groups.lr / self.peak if groups.lr else 1.0
        self.ratios = groups.ratios if groups.lr else self.ratios


@dataclass
class State(Part):
    layout: Layout = part(Layout)
    schedule: Schedule = part(Schedule)
    warm_start: WarmStart = part(WarmStart)
    merit: Merit = part(Merit)
    route: Route = part(Route)
    trust_region: TrustRegion = part(TrustRegion)
    changes: Changes = part(Changes)
    tracking: Tracking = part(Tracking)
    alerts: Alerts = part(Alerts)
    kinks: Kinks = part(Kinks)
    report: dict[str, Any] | None = None
    last_start: Tensor | None = kept(None, "parameters")  # kept where a closure may show that a step left its domain

    def fit_to_parameters(self, trainable: tuple[int, ...]) -> None:
        if self.layout.trainable not in (None, trainable):
            self.forget("parameters")
        self.layout.trainable = trainable

    def fit_to_rows(self, linearization: Linearization) -> None:
        """Drop what was kept about rows that have changed in number, or in whether they have limits."""
        layout, leaves, has_limits = (
            self.layout,
            tuple(map(tuple, linearization.leaves)),
            linearization.limits is not None,
        )
        (is_resized,) = linearization.ranks.agree(layout.leaves not in (None, leaves))
        if is_resized or layout.has_limits != has_limits:
            self.forget("rows")
            if layout.leaves is not None:
                self.changes.count()
        layout.leaves, layout.nesting, layout.has_limits = leaves, linearization.nesting, has_limits
        layout.was_resized |= bool(is_resized)

    def start_cold(self) -> None:
        """The rows are other functions than they were, so the last y, active set and J are no guide."""
        self.warm_start.forget("rows")
        self.merit.forget("rows")
        self.route.expire()


@dataclass
class SISQOState(State):
    units: Units = part(Units)
    lbfgs: LBFGS = part(LBFGS)
    step_sizes: StepSizes = part(StepSizes)
    steering: Steering = part(Steering)


@dataclass
class AdamState(State):
    IDLE_STEPS = 10  # Adam's momentum remembers a limit for about as long

    metric: Metric = part(Metric)
    whole_step: WholeStep = part(WholeStep)
    continuation: Continuation = part(Continuation)
    conflict: Conflict = part(Conflict)
    dual_ascent: DualAscent = part(DualAscent)
    watch: Watch = part(Watch)
    idle_steps: int = IDLE_STEPS  # in a row, in which no limit was active


@dataclass
class GaussNewtonState(State):
    units: Units = part(Units)
    shift: Shift = part(Shift)
    weight: RisingWeight = part(RisingWeight)
    averaging: Averaging = part(Averaging)
    pool: PointPool = part(PointPool)
