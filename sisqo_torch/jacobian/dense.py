"""J as a matrix that serves several steps, with the eigenpairs of JJᵀ, which solve for any damping.

With limits it holds only the rows that press and those nearest to it, and each face factors its own part of JJᵀ.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import row_sizes
from sisqo_torch.jacobian.products import KeptRows, Matrix, ScaledProducts
from sisqo_torch.jacobian.route import CACHED, Held, Route
from sisqo_torch.linalg.roots import shifted_inverses
from sisqo_torch.linalg.spectral import Spectrum, eigenpairs
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.state import Kept

_MOST_DRIFT = 0.3  # of the kept J from the exact one, along y; beyond it the multipliers follow the wrong matrix
_MOST_GROWTH = 2.0  # of ‖c‖ over its recent maximum: normal steps with the kept J are then doing harm
_FADING = 0.7  # of that maximum per step, so that one lucky step does not set it
_FEW_ROWS = 16
_PROBES, _LENGTHS_LIFETIME = 4, 16  # for the rows that are left out, whose lengths only rank them


def dense_bytes(here: Linearization) -> int:
    """The peak, at a refresh: the old J stays until the step commits, and the new one is first formed in pieces.

    Besides, there are the solves' vectors in float64, and JJᵀ with its eigenvectors twice and their workspace.
    """
    m, n = here.working_count, len(here.x)
    return (16 + 2 * here.x.itemsize) * m * n + 48 * n + 56 * m * m


class Dense(Route):
    name = reported = "dense"

    matrix = Kept[Tensor | None]("jacobian", None, *CACHED)
    rows = Kept[Tensor | None]("jacobian_rows", None, *CACHED)
    lengths = Kept[Tensor | None]("row_lengths", None, *CACHED)  # of all rows, once some have been left out
    lengths_step = Kept("row_lengths_step", 0, *CACHED)
    scale = Kept[Tensor | None]("jacobian_column_scale", None, *CACHED)
    gram = Kept[Tensor | None]("gram", None, *CACHED)
    spectrum = Kept[tuple[Tensor, Tensor] | None]("gram_eigenpairs", None, *CACHED)
    drift_rate = Kept("jacobian_drift_per_step", math.inf, *CACHED)
    recent_norm = Kept("recent_constraint_norm", 0.0, *CACHED)

    def is_due(self, here: Linearization) -> bool:
        if super().is_due(here):
            return True
        if here.pressing is None or self.rows is None or len(self.rows) == len(here.c):
            return False
        return here.ranks.read([here.pressing.index_fill(0, self.rows, False).sum().to(here.x.dtype)])[0] > 0

    def refresh(self, here: Linearization, variables: Variables) -> None:
        rows = self._working_rows(here, variables)
        matrix = here.dense(rows).to(widest_dtype(here.x.device))
        matrix = matrix if variables.scale is None else matrix.mul_(variables.scale)
        mixed = matrix if variables.mixing is None else variables.mixing.transposed(matrix)
        norms, matrix = (mixed if self.measures_mixed_rows else matrix).norm(dim=1), mixed
        if not math.isfinite(here.ranks.read([norms.sum()])[0]):
            raise NotFinite
        if rows is not None and self.lengths is not None:
            self.lengths = norms = self.lengths.to(norms).index_copy(0, rows, norms)
        if self.row_scaling is not None:
            self.row_scale = scale = self.row_scaling(norms, here)
            matrix.mul_((scale if rows is None else scale[rows])[:, None])
        self.matrix, self.rows, self.scale, self.recent_norm = matrix, rows, variables.scale, 0.0
        self.gram = gram = matrix @ matrix.T if self.options.fast_solves else None
        self.spectrum = eigenpairs(gram)[:] if gram is not None and self.preconditions and rows is None else None

    def _working_rows(self, here: Linearization, variables: Variables) -> Tensor | None:
        """Without factors each row costs a backward pass, so fewer are kept."""
        if here.limits is None or here.pressing is None:
            return None
        factored = len(here.c) > _FEW_ROWS and here.factor()
        count = min(here.working_count, len(here.c) if factored else 2 * int(here.pressing.sum()) + _FEW_ROWS)
        if count == len(here.c):
            return torch.arange(count, device=here.c.device)
        if factored:
            self.lengths = row_sizes(here, variables.scale)
        elif self.lengths is None or abs(here.seed - self.lengths_step) >= _LENGTHS_LIFETIME:
            products, generator = ScaledProducts(here, variables, None), torch.Generator(here.x.device)
            generator.manual_seed(here.seed)
            probes = torch.stack([products.probe(generator) for _ in range(_PROBES)])
            self.lengths, self.lengths_step = probes.norm(dim=0) / _PROBES**0.5, here.seed
        room = torch.minimum(here.limits.upper - here.values, here.values - here.limits.lower)
        distances = (room / self.lengths).nan_to_num_(0.0).masked_fill_(here.pressing, -math.inf)
        return here.ranks.common(distances.topk(count, largest=False).indices.sort().values)

    def held(self, here: Linearization, variables: Variables) -> Held:
        assert self.matrix is not None
        held = Held(Matrix(self.matrix), variables._replace(scale=self.scale), self.matrix.dtype, self.age or 0)
        if self.rows is not None:
            held = held._replace(jacobian=KeptRows(self.matrix, self.rows, len(here.c)))
            if self.gram is not None and self.preconditions:
                return held._replace(gram=self.gram, inverse=shifted_inverses(self.gram), preconditioner="gram")
        if self.spectrum is None:
            return held._replace(gram=self.gram)
        return held._replace(gram=self.gram, inverse=Spectrum(*self.spectrum).inverse, preconditioner="gram")

    @property
    def stays_close(self) -> bool:
        return self.age is not None and self.age < self.lifetime and self.drift_rate * (self.age + 1) <= _MOST_DRIFT

    def is_stale(self, drift: float | None, c_norm: float, noise: float) -> bool:
        if drift is not None:
            self.drift_rate = drift / (self.age or 1)
        return (drift or 0.0) > _MOST_DRIFT or c_norm > _MOST_GROWTH * self.recent_norm + 10 * noise

    def expire(self) -> None:
        self.age = None

    def learn(self, iterations: int, c_norm: float, damping: float) -> None:
        super().learn(iterations, c_norm, damping)
        self.recent_norm = max(c_norm, _FADING * self.recent_norm)
