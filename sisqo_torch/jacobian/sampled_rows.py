"""J as exact products from its factors, preconditioned by rows drawn by ridge leverage (Alaoui and Mahoney, 2015).

The rows are taken anew at each step, since at small damping last step's would be off by more than the damping. What
is kept is each row's leverage: the chance that it adds something to the others. Their sum, the number of singular
values above √μ, sizes the sample.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import ScaledJacobian, ScaledProducts, WorkingRows
from sisqo_torch.jacobian.sample_form import SampleForm
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.ridge import RowSample
from sisqo_torch.linalg.sampling import systematic_sample
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.state import Part

LEAST_ROWS = 32


@dataclass
class SampledRows(Part):
    LIFETIME = 4  # steps between measurements of the rows' lengths
    OVERSAMPLING = 3  # rows for each singular value
    ROWS_PER_ROOT, AFFORDABLE_ROWS = 8, 256  # the Gram matrix of 8√m rows costs about as much as the solves' products
    EVEN_SHARE = 0.2  # of the sample is spread evenly, since the scores are noisy
    IDLE_WEIGHT = 1e-3  # of an inequality outside the working set: it gets what the others have no use for
    SCORE_RATE = 0.2  # each step adds one random probe to their running mean
    NARROW_DAMPING = 1e-2  # below it, float32 would lose μ in the rounding of RRᵀ

    scores: Tensor | None = None
    rank: float = LEAST_ROWS  # their sum, as last read

    def affordable(self, linearization: Linearization, form: SampleForm, budget: int) -> int:
        """The most rows of a sample: in float64, each with a row of the Gram matrix and its workspace."""
        cheap = self.ROWS_PER_ROOT * math.sqrt(linearization.row_count * len(linearization.x) / form.pair_cost)
        wanted = min(max(cheap, self.AFFORDABLE_ROWS), linearization.row_count)
        return int(min(wanted, 0.9 * budget / (8 * form.row_entries + 40 * wanted)))

    def jacobian(
        self, exact: ScaledProducts, form: SampleForm, working: WorkingRows, damping: float, budget: int
    ) -> tuple[ScaledJacobian, Tensor]:
        """Draw this step's sample, and update the scores for the last `damping`. Also return this shard's `rank`."""
        linearization, variables, row_scale = exact
        ranks, wide = linearization.ranks, widest_dtype(linearization.x.device)
        generator = torch.Generator(linearization.x.device).manual_seed(
            linearization.seed + ranks.sharded * (ranks.rank << 24)
        )
        size = min(max(self.OVERSAMPLING * self.rank, LEAST_ROWS), self.affordable(linearization, form, budget))
        count = min(math.ceil(size * len(linearization.c) / linearization.row_count), len(linearization.c))
        scores = (
            torch.full_like(linearization.c, LEAST_ROWS / linearization.row_count)
            if self.scores is None
            else self.scores
        )
        importance = 1.0 if working.mask is None else torch.where(working.mask, 1.0, self.IDLE_WEIGHT)
        even = self.EVEN_SHARE * max(self.rank, 1.0) / working.capacity
        chosen, weights = systematic_sample((scores + even).mul_(importance), count, generator)
        chosen, weights = (
            ranks.common(chosen),
            weights.to(wide if damping < self.NARROW_DAMPING else linearization.x.dtype),
        )
        first, total = ranks.place(count)
        factors = weights if row_scale is None else weights * row_scale[chosen].to(weights.dtype)
        rows, gram = form.sample(chosen, factors, first, total, variables.scale)
        sample = RowSample(rows, Gram.of(gram, dtype=wide), chosen, weights, first)

        if damping:
            probe = torch.empty_like(linearization.x).normal_(
                generator=torch.Generator(linearization.x.device).manual_seed(linearization.seed)
            )
            found = exact.apply(sample.filtered(probe, damping, root=True)[0]).square_().div_(damping).clamp_max_(1)
            self.scores = scores = found if self.scores is None else scores.lerp(found, self.SCORE_RATE)
        rank = (scores * importance).sum()
        if (
            total == linearization.row_count and not ranks.sharded
        ):  # its own products are faster, and allow less damping
            return ScaledJacobian(rows, variables, gram.dtype, sample=sample), rank
        return ScaledJacobian(exact, variables, linearization.x.dtype, sample=sample), rank
