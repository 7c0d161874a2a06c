"""J as exact products. Slow solves get a Nyström preconditioner (Frangella, Tropp and Udell, 2023).

That is the leading eigenpairs of CCᵀ, for C = J times random signs. It works on the rows, whose leading singular
vectors change slowly, so one sketch serves many steps.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import ScaledProducts, WorkingRows
from sisqo_torch.linalg.spectral import leading_eigenpairs
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.state import Part

_LEAST_SIZE = 32


@dataclass
class MatrixFree(Part):
    LIFETIME = 20  # steps between estimates of the rows' lengths,
    FIRST_PROBES, PROBES = 16, 4  # which are good to a third at first, and then averaged
    FREE_ITERATIONS = 8  # per step: the solves take about as many with a new sketch
    OVERSAMPLING = 3  # columns for each eigenpair that is kept
    FLAT = 10.0  # a spectrum that spans less is not worth applying, and μ may fall as much while a sketch is in use

    row_norms: Tensor | None = None
    eigenpairs: tuple[Tensor, Tensor] | None = None
    size: int = _LEAST_SIZE  # of the sketch
    wasted: int = 0  # iterations that a new preconditioner would have saved

    @property
    def is_slow(self) -> bool:
        """Whether those have added up to its cost."""
        return 2 * self.wasted >= self.size

    @property
    def lifetime(self) -> int:
        """A sketch is kept until it has cost a product per step."""
        return max(self.LIFETIME, 0 if self.eigenpairs is None else self.size)

    def measure_rows(self, unscaled: ScaledProducts, generator: torch.Generator) -> Tensor:
        squares = unscaled.mean_squares(self.FIRST_PROBES if self.row_norms is None else self.PROBES, generator)
        if self.row_norms is not None:  # average the noise away, but follow a row that has really changed
            squares.lerp_(self.row_norms.square().clamp(squares / 30, squares * 30), 0.75)
        self.row_norms = squares.sqrt_()
        return self.row_norms

    def sketch(
        self, jacobian: ScaledProducts, working: WorkingRows, generator: torch.Generator, damping: float, budget: int
    ) -> None:
        linearization = jacobian.linearization
        self.size = size = min(self._wanted_size(linearization, damping), self._affordable_size(linearization, budget))
        self.eigenpairs = None
        if size < 2 * self.OVERSAMPLING:
            return
        columns = linearization.c.new_empty(size, len(linearization.c))
        for column in columns:
            torch.mul(jacobian.probe(generator), size**-0.5, out=column)
        columns = columns if working.mask is None else columns.mul_(working.mask)
        if not math.isfinite(linearization.ranks.read([columns.sum()])[0]):
            raise NotFinite
        spectrum = leading_eigenpairs(
            columns.T, min(size // self.OVERSAMPLING, linearization.row_count), linearization.ranks
        )
        least, most = linearization.ranks.read(maxima=[spectrum.values[0], spectrum.values[-1]])
        self.eigenpairs = (spectrum.vectors, spectrum.values) if most > self.FLAT * least else None

    def _wanted_size(self, linearization: Linearization, damping: float) -> int:
        """Grow until the eigenvalues reach down to the damping."""
        if self.eigenpairs is None:
            return max(self.size, _LEAST_SIZE)
        values = self.eigenpairs[1]
        (count,) = linearization.ranks.read(maxima=[(values > damping / self.FLAT).sum()])
        return 2 * self.size if count == len(values) else self.OVERSAMPLING * int(count) + _LEAST_SIZE

    def _affordable_size(self, linearization: Linearization, budget: int) -> int:
        """Size s takes C, the old and the new eigenvectors in float64, and 32s² bytes to factor CᵀC."""
        rows = linearization.row_count / (linearization.ranks.size if linearization.ranks.sharded else 1)
        linear = rows * (linearization.x.itemsize + 16 / self.OVERSAMPLING)
        return min(
            int((math.sqrt(linear**2 + 128 * budget) - linear) / 64), self.OVERSAMPLING * linearization.row_count
        )

    def learn(self, iterations: int, limit: int | None) -> None:
        self.wasted += max(iterations - min(self.FREE_ITERATIONS, limit or self.FREE_ITERATIONS), 0)
