"""The gentle start: penalty continuation (Nocedal and Wright, 2006, Framework 17.1), carried out through the damping.

With damping μ the step is an implicit one on the loss plus a quadratic penalty of weight 1/(tμ). An equation that is
enforced at many points of an untrained network pulls it into a feasible but useless state. So for such rows μ is held
above a floor, which falls at the pace of the run. While they pull against the loss it does not hurry, so a run that is
too short ends with its fit, and with loose constraints.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.ranks import Ranks, Reading
from sisqo_torch.state import Part, kept

_GONE = 2.0  # the progress at which there is no floor


@dataclass
class Continuation(Part):
    FEW_ROWS = 8  # too few to stand for an equation
    OVERLAP = 2.0  # the largest singular value of unit rows, above which one direction moves many of them
    ZERO = 1e-2  # of the size of the largest weight matrix's entries
    FIRST_DAMPING, LAST_DAMPING = 1e3, 1e-5  # above and below the eigenvalues of JJᵀ that matter, for unit rows
    SPAN = 2 / 3  # of the most steps; a network needs time at each weight to carry its fit beyond the data
    DECAYED = 0.4  # a learning rate that decays to this share of its peak tells of a shorter run
    CUT = 0.8  # a schedule whose falls are all deeper than this makes cuts, which say nothing of the run's length
    TOLERATED, FULL_WEIGHT = 0.08, 0.6  # the conflict, and the progress from which all of it is tolerated
    SLIGHT = 0.2  # up to this progress no fit is lost
    FEEDBACK = 0.005  # progress per step: the floor moves by a tenth
    RELEASE = 0.012  # afterwards the floor falls by a fifth per step; dropping it at once jolts the network
    CATCH_UP, SETTLED = 0.995, 0.05  # per step afterwards, on a learning rate that has waited, below that conflict
    LEAD = 100.0  # of the rows that are not eased, over those that are

    rows: int = 0  # their number at the last decision
    overlap: bool = False
    eases: bool = False
    has_equation: bool = False  # in many of the rows; limits are meant to cost loss, and get no time to stop doing so
    has_coefficients: bool = False  # that only the equation moves
    strict: tuple[str, ...] = ()  # the constraints that are enforced at once beside those that are eased
    steps: float = 0.0
    progress: float = _GONE  # the start is over at 1
    scheduled: float = 0.0  # what it would be with no conflict
    rate: float = 0.0  # the learning rate in use, over its peak
    last_decay: float = 1.0
    decays_steadily: bool = False
    steady_decay: float = 1.0  # the decay without its cuts

    @property
    def is_active(self) -> bool:
        return self.progress < 1

    @property
    def least_damping(self) -> float:
        return self._floor / self.LEAD**2 if self.strict else self._floor

    @property
    def _floor(self) -> float:
        fall = self.LAST_DAMPING / self.FIRST_DAMPING
        return self.FIRST_DAMPING * fall**self.progress if self.progress < _GONE else 0.0

    def weights(self, linearization: Linearization) -> Tensor | None:
        """Shorter rows are damped more, which lets one μ ease some constraints and hold the others."""
        if not self.strict:
            return None
        return torch.cat(
            [torch.full_like(b.c, 1 if b.function.name in self.strict else 1 / self.LEAD) for b in linearization.blocks]
        )

    def holding(self, variables: Variables, groups: Groups) -> Variables:
        """Hold the coefficients that only the equation moves, until the fit has begun to form.

        Nothing resists their motion, so they would switch the equation's terms off to suit the untrained network.
        """
        if not self.is_active or self.scheduled >= self.SLIGHT or variables.scale is None:
            return variables
        kinds = [(groups.parameters[index].ndim > 1, groups.gradients[index] is not None) for index in groups.members]
        self.has_coefficients = (False, False) in kinds and (True, True) in kinds  # the loss trains a weight matrix
        if self.has_coefficients:
            for scale, kind in zip(groups.flat.split(variables.scale), kinds, strict=True):
                if not any(kind):
                    scale.div_(self.LEAD)
        return variables

    def decide(self, scaled: Scaled, step: int, eases: bool) -> bool:
        """Look at the rows at their first solve, and again if many join. Return whether to pose the step anew."""
        linearization = scaled.linearization
        if self.eases or linearization.row_count <= 2 * self.rows:
            return False
        may_ease, self.rows = eases and (step == 1 or self.rows > 0), linearization.row_count
        if linearization.row_count <= self.FEW_ROWS or not linearization.has_exact_rows:
            return False
        self.overlap = self._overlaps(scaled, slice(None))
        equal = torch.ones_like(linearization.c) if linearization.limits is None else linearization.limits.equal
        (equalities,) = linearization.ranks.read([equal.sum()])
        self.has_equation = equalities > max(self.FEW_ROWS, linearization.row_count / 4)
        starts_at_zero = self.overlap and equalities > self.FEW_ROWS and self._starts_at_zero(linearization)
        if may_ease and self.overlap and (scaled.is_far or starts_at_zero):
            self.eases, self.steps, self.progress, self.scheduled = True, 0, 0.0, 0.0
            if len(linearization.blocks) > 1 and not linearization.ranks.sharded:
                spans = linearization.spans()
                strict = [b.function.name for b, rows in spans if not self._traps(scaled, rows, starts_at_zero)]
                self.strict = tuple(strict) if len(strict) < len(spans) else ()
        return self.overlap

    def _traps(self, scaled: Scaled, rows: slice, starts_at_zero: bool) -> bool:
        linearization, count = scaled.linearization, rows.stop - rows.start
        if count <= self.FEW_ROWS:
            return False
        is_equation = (
            linearization.scalar(1) if linearization.limits is None else linearization.limits.equal[rows].any()
        )
        norm, equal = linearization.ranks.read(maxima=[scaled.c[rows].norm(), is_equation])
        is_far = norm > scaled.FAR * scaled.x_norm * math.sqrt(count / len(linearization.x))
        return (is_far or (starts_at_zero and bool(equal))) and self._overlaps(scaled, rows)

    def _overlaps(self, scaled: Scaled, rows: slice) -> bool:
        """By a few power iterations on JᵀJ."""
        linearization, jacobian, mask = scaled.linearization, scaled.jacobian.products, torch.zeros_like(scaled.c)
        mask[rows] = 1
        v = torch.empty_like(scaled.b).normal_(generator=torch.Generator(mask.device).manual_seed(linearization.seed))
        for _ in range(4):
            v = linearization.ranks.total(jacobian.local_transpose(mask * jacobian.apply(v / v.norm())))
        return linearization.ranks.read(maxima=[v.norm()])[0] > self.OVERLAP**2

    def _starts_at_zero(self, linearization: Linearization) -> bool:
        """A network with a layer of zeros meets a homogeneous equation already, in the one way that is not wanted."""
        sizes = [
            tensor.detach().abs().mean().to(linearization.x) for tensor in linearization.flat.tensors if tensor.ndim > 1
        ]
        if len(sizes) < 2:
            return False
        least, most = torch.stack(sizes).aminmax()
        return bool(linearization.ranks.read(maxima=[least < self.ZERO * most])[0])

    def advance(self, decay: float, conflict: float, most_steps: int, is_redrawn: bool) -> float:
        """Return a factor on the learning rate, which is `decay` times its peak. `conflict` is a `Conflict.share`."""
        change, self.last_decay = min(decay / self.last_decay, 1.0), decay
        self.decays_steadily |= self.CUT < change < 1
        steady = change if self.decays_steadily else 1.0
        self.steady_decay *= steady
        self.steps += 1
        if self.is_active:
            self._tighten(conflict, self.steps / (self.SPAN * max(most_steps, 1)), is_redrawn)
            # A lower learning rate would leave the loss no way to answer the constraints, so it waits for the progress.
            rate = min(1 - (1 - self.DECAYED) * self.progress**2, math.sqrt(self.steady_decay))
        else:
            self.progress = min(self.progress + self.RELEASE, _GONE)
            may_recover = conflict > self.SETTLED and self.steps < 2 * most_steps  # a lost fit needs long steps
            rate = self.rate * (steady if may_recover else change * self.CATCH_UP)
        self.rate = max(decay, rate) if self.eases else decay
        self.strict = self.strict if self._floor > 1 / self.LEAD else ()  # by then the floor holds little back
        return self.rate / decay

    def _tighten(self, conflict: float, elapsed: float, is_redrawn: bool) -> None:
        by_decay = math.sqrt(max(1 - self.steady_decay, 0.0) / (1 - self.DECAYED))  # about linear under a cosine
        last, self.scheduled = self.scheduled, max(self.scheduled, elapsed, by_decay)
        # At fixed points more fits come out right under steady pressure. Under redrawn ones it pays to yield.
        tolerated, due = (2 * self.TOLERATED, elapsed**2) if is_redrawn else (self.TOLERATED, elapsed)
        if self.has_coefficients or is_redrawn:  # these lose a fit that is still forming most easily
            tolerated *= min(max(self.progress, self.SLIGHT) / self.FULL_WEIGHT, 1.0) ** 2
        wanted = self.progress + self.scheduled - last + self.FEEDBACK * max(1 - conflict / tolerated, -3.0)
        self.progress = min(max(wanted, self.SLIGHT, due), self.scheduled, 1.0)


@dataclass
class Conflict(Part):
    """How much of the loss's gradient the constraints hold back: −gᵀJᵀy/‖g‖², the sign that a fit is being lost.

    The multipliers come from earlier batches, so the gradient's noise averages out.
    """

    RATE = 0.1  # about ten steps, as Adam's momentum has
    EARLY_STEPS = 1500
    LOST = 0.1  # runs that have kept their fit end at a tenth of this share
    STILL_LARGE = 0.7  # of the early gradient's square; noisy data alone can oppose as much of a smaller one
    QUICK_STEPS, VANISHED = 300, 1e-3  # a loss that vanishes at once, as a homogeneous equation's does, has no fit

    opposed: float = 0.0
    square: float = 0.0
    early_square: float = 0.0
    count: int = 0
    is_trivial: bool = False
    last_Jt_y: Tensor | None = kept(None, "parameters")  # it outlasts rows that are redrawn

    @property
    def share(self) -> float:
        """A gradient that has become small is no sign of a lost fit, however much of it is opposed."""
        is_known = self.early_square and not self.is_trivial
        return self.opposed / max(self.square, self.early_square) if is_known else 0.0

    @property
    def overpowers(self) -> bool:
        return self.share > self.LOST and self.square > self.STILL_LARGE * self.early_square

    def measure(self, gradient: Tensor, Jt_y: Tensor, ranks: Ranks) -> Reading:
        Jt_y = Jt_y if self.last_Jt_y is None else self.last_Jt_y
        return ranks.request(maxima=[torch.dot(gradient, Jt_y), torch.dot(gradient, gradient)])

    def learn(self, measured: Reading, last_Jt_y: Tensor | None) -> None:
        """Pass `last_Jt_y` if the next step will not have it."""
        (overlap, square), self.count, self.last_Jt_y = measured.values, self.count + 1, last_Jt_y
        rate = max(self.RATE, 1 / self.count)
        self.opposed += rate * (-overlap - self.opposed)
        self.square += rate * (square - self.square)
        if self.count <= self.EARLY_STEPS:
            self.early_square += (square - self.early_square) / self.count
        self.is_trivial |= self.count <= self.QUICK_STEPS and self.square < self.VANISHED * self.early_square
