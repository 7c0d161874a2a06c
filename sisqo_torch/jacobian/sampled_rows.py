"""J as exact products from its factors, preconditioned by a sample of its rows.

The rows are taken anew at each step, since at small damping last step's would be off by more than the damping. What
is kept is each row's ridge leverage: the chance that it adds something to the others. Their sum, the number of
singular values above √μ, sizes the sample.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import row_sizes
from sisqo_torch.jacobian.products import ScaledProducts
from sisqo_torch.jacobian.route import CACHED, Held, Route
from sisqo_torch.jacobian.sample_form import AsMatrix
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.spectral import eigenpairs
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.options import Options
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.state import Kept, State

LEAST_ROWS = 32
_OVERSAMPLING = 3  # rows for each singular value
_ROWS_PER_ROOT, _AFFORDABLE_ROWS = 8, 256  # the Gram matrix of 8√m rows costs about as much as the solves' products
_EVEN_SHARE = 0.2  # of the sample is spread evenly, since the scores are noisy
_IDLE_WEIGHT = 1e-3  # of an inequality that does not press: it gets what the others have no use for
_SCORE_RATE = 0.2  # each step adds one random probe to their running mean
_NARROW_DAMPING = 1e-2  # below it, float32 would lose μ in the rounding of RRᵀ


def affordable_rows(here: Linearization, form: AsMatrix, budget: int) -> int:
    """The most rows of a sample: in float64, each with a row of the Gram matrix and its workspace."""
    cheap = _ROWS_PER_ROOT * math.sqrt(here.row_count * len(here.x) / form.pair_cost)
    wanted = min(max(cheap, _AFFORDABLE_ROWS), here.row_count)
    return int(min(wanted, 0.9 * budget / (8 * form.row_entries + 40 * wanted)))


def _running_sums(chances: Tensor) -> Tensor:
    """In fixed point, since CUDA adds floats up in an order that varies, and the sample would vary with it."""
    return (chances * 2.0**36).long().cumsum(0).to(chances.dtype).div_(2.0**36)


class SampledRows(Route):
    name, reported = "sampled_rows", "matrix_free"

    scores = Kept[Tensor | None]("leverage_scores", None, *CACHED)

    def __init__(self, state: State, options: Options, lifetime: int, form: AsMatrix) -> None:
        super().__init__(state, options, lifetime, preconditions=True)
        self._form = form

    def current(self, here: Linearization, variables: Variables, rates: tuple[float, ...]) -> Held:
        return super().current(here, Variables(self._form.fitted(variables.scale)), rates)

    def refresh(self, here: Linearization, variables: Variables) -> None:
        assert self.row_scaling is not None
        self.row_scale = self.row_scaling(row_sizes(here, variables.scale), here)

    def held(self, here: Linearization, variables: Variables) -> Held:
        ranks, some = here.ranks, self._chances(here)
        chances = torch.full_like(here.c, 2.0) if some is None else some  # more than certain, whatever the rounding
        generator = torch.Generator(here.x.device).manual_seed(here.seed + ranks.sharded * (ranks.rank << 24))
        # Evenly spaced draws along the rows give the planned number of them, and no clusters.
        marks = _running_sums(chances).add_(torch.empty_like(chances[:1]).uniform_(generator=generator)).floor_()
        chosen = ranks.common(marks.diff(prepend=marks.new_zeros(1)) > 0).nonzero()[:, 0]
        weights, (first, count) = chances[chosen].clamp_max(1).rsqrt(), ranks.place(len(chosen))
        wide = widest_dtype(here.x.device)
        assert self.row_scale is not None
        factors = (weights * self.row_scale[chosen]).to(wide if self.damping < _NARROW_DAMPING else here.x.dtype)
        rows, gram = self._form.sample(chosen, factors, first, count, variables.scale)
        if not math.isfinite(ranks.read(maxima=[gram.trace()])[0]):
            raise NotFinite
        self._jacobian = ScaledProducts(here, variables, self.row_scale)
        self._sample = RowSample(rows, gram, eigenpairs(gram.to(wide)), chosen, weights, first)
        held = Held(self._jacobian, variables, here.x.dtype, preconditioner="sampled_rows", sample=self._sample)
        if some is None and not ranks.sharded:  # products with the whole sample are faster, and allow less damping
            return held._replace(jacobian=rows, dtype=gram.dtype)
        return held

    def _chances(self, here: Linearization) -> Tensor | None:
        """Return each row's chance to be in the sample, or `None` if the spectrum calls for all of them."""
        most, m = affordable_rows(here, self._form, self.options.memory_budget), here.row_count
        scores = torch.full_like(here.c, LEAST_ROWS / m) if self.scores is None else self.scores
        weights = 1.0 if here.pressing is None else torch.where(here.pressing, 1.0, _IDLE_WEIGHT)
        (rank,) = here.ranks.read([(scores * weights).sum()])
        size = min(max(_OVERSAMPLING * rank, LEAST_ROWS), most)
        if size >= m:
            return None
        chances = (scores + _EVEN_SHARE * max(rank, 1.0) / here.working_count) * weights
        for _ in range(4):  # what is cut off at 1 goes to the other rows
            chances = (chances * (size / here.ranks.total(chances.sum()))).clamp_max_(1)
        return chances

    def learn(self, iterations: int, c_norm: float, damping: float) -> None:
        super().learn(iterations, c_norm, damping)
        here = self._jacobian.linearization
        probe = torch.empty_like(here.x).normal_(generator=torch.Generator(here.x.device).manual_seed(here.seed))
        found = (
            self._jacobian.apply(self._sample.filtered(probe, damping, 0.5)[0]).square_().div_(damping).clamp_max_(1)
        )
        self.scores = found if self.scores is None else self.scores.lerp(found, _SCORE_RATE)
