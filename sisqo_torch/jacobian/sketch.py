"""A preconditioner for a J that offers only products: the leading eigenpairs of CCᵀ, for C = J times random signs.

It works on the rows, whose leading singular vectors change slowly, so one sketch serves many steps.
"""

import math

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import ScaledProducts
from sisqo_torch.jacobian.route import CACHED
from sisqo_torch.linalg.spectral import Spectrum, leading_eigenpairs
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.state import Kept, Part

LEAST_SIZE = 32
_OVERSAMPLING = 3  # columns for each eigenpair that is kept
_AHEAD = 10.0  # the damping may fall by this much while a sketch is in use
_FLAT = 10.0  # a spectrum that spans less is not worth applying


class Sketch(Part):
    eigenpairs = Kept[tuple[Tensor, Tensor] | None]("sketch_eigenpairs", None, *CACHED)
    size = Kept("sketch_size", LEAST_SIZE, *CACHED)

    def renew(self, jacobian: ScaledProducts, generator: torch.Generator, damping: float, budget: int) -> None:
        here = jacobian.linearization
        self.size = size = min(self._wanted_size(here, damping), _affordable_size(here, budget))
        self.eigenpairs = None
        if size < 2 * _OVERSAMPLING:
            return
        columns = here.c.new_empty(size, len(here.c))
        for column in columns:
            torch.mul(jacobian.probe(generator), size**-0.5, out=column)
        columns = columns if here.pressing is None else columns.mul_(here.pressing)
        if not math.isfinite(here.ranks.read([columns.sum()])[0]):
            raise NotFinite
        spectrum = leading_eigenpairs(columns.T, min(size // _OVERSAMPLING, here.row_count), here.ranks)
        least, most = here.ranks.read(maxima=[spectrum.values[0], spectrum.values[-1]])
        self.eigenpairs = (spectrum.vectors, spectrum.values) if most > _FLAT * least else None

    def _wanted_size(self, here: Linearization, damping: float) -> int:
        """Grow until the eigenvalues reach down to the damping."""
        if self.eigenpairs is None:
            return max(self.size, LEAST_SIZE)
        values = Spectrum(*self.eigenpairs).values
        (count,) = here.ranks.read(maxima=[(values > damping / _AHEAD).sum().to(values.dtype)])
        return 2 * self.size if count == len(values) else _OVERSAMPLING * int(count) + LEAST_SIZE


def _affordable_size(here: Linearization, budget: int) -> int:
    """Size s takes C, the old and the new eigenvectors in float64, and 32s² bytes to factor CᵀC."""
    rows = here.row_count / (here.ranks.size if here.ranks.sharded else 1)
    linear = rows * (here.x.itemsize + 16 / _OVERSAMPLING)
    return min(int((math.sqrt(linear**2 + 128 * budget) - linear) / 64), _OVERSAMPLING * here.row_count)
