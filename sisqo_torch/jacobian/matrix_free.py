"""J as exact products through the constraints' graph, with a Nyström preconditioner once the solves prove slow."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.route import CACHED, Held, Route
from sisqo_torch.linalg.spectral import Spectrum, nystrom
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.state import Kept

_FIRST_PROBES, _PROBES = 16, 4  # for the rows' lengths: to a third at first, and then averaged over refreshes
_LEAST_RANK, _MOST_RANK = 16, 128  # each costs two products per refresh
_SLOW_ITERATIONS = 16  # per step; below this a preconditioner costs more than it saves


class ScaledProducts(NamedTuple):
    linearization: Linearization
    variables: Variables
    row_scale: Tensor | None

    def apply(self, v: Tensor) -> Tensor:
        product = self.linearization.apply(self.variables.to_parameters(v))
        return product if self.row_scale is None else product.mul_(self.row_scale)

    def local_transpose(self, w: Tensor) -> Tensor:
        product = self.linearization.local_transpose(w if self.row_scale is None else w * self.row_scale)
        scale, mixing = self.variables
        product = product if scale is None else product.mul_(scale)
        return product if mixing is None else mixing(product)


class MatrixFree(Route):
    name = "matrix_free"

    row_norms = Kept[Tensor | None]("row_norms", None, *CACHED)
    spectrum = Kept[tuple[Tensor, Tensor] | None]("sketch_eigenpairs", None, *CACHED)

    def refresh(self, here: Linearization, variables: Variables) -> None:
        generator, unscaled = (
            torch.Generator(here.x.device).manual_seed(here.seed),
            ScaledProducts(here, variables, None),
        )

        def probe() -> Tensor:
            """J times random signs. They are drawn in parameter space, so sharding the rows changes nothing."""
            return unscaled.apply(torch.empty_like(here.x).bernoulli_(generator=generator).mul_(2).sub_(1))

        if self.row_scaling is not None:
            count, squares = _FIRST_PROBES if self.row_norms is None else _PROBES, torch.zeros_like(here.c)
            for _ in range(count):
                squares.add_(probe().square_(), alpha=1 / count)
            if self.row_norms is not None:  # average the noise away, but follow a row that has really changed
                squares.lerp_(self.row_norms.square().clamp(squares / 30, squares * 30), 0.75)
            self.row_norms = norms = squares.sqrt_()
            self.row_scale = self.row_scaling(norms, here)
        if self.preconditions:
            self._sketch(unscaled._replace(row_scale=self.row_scale), probe)

    def _sketch(self, jacobian: ScaledProducts, probe: Callable[[], Tensor]) -> None:
        """Build or grow the preconditioner. The previous eigenvectors start the new sketch."""
        ranks, rows = jacobian.linearization.ranks, jacobian.linearization.row_count
        sketch = [] if self.spectrum is None else list(self.spectrum[0])
        slow = self.iterations > min(_SLOW_ITERATIONS, self.options.max_krylov_iterations or math.inf)
        rank = max(2 * len(sketch), _LEAST_RANK) if slow else len(sketch)
        rank = min(rank, _MOST_RANK, rows, self.options.memory_budget * ranks.size**ranks.sharded // (32 * rows))
        if rank < 2:
            self.spectrum = None
            return
        sketch = sketch[-rank:]
        sketch += [probe() * (1 if self.row_scale is None else self.row_scale) for _ in range(rank - len(sketch))]
        columns = torch.stack(sketch)
        lengths = ranks.total(columns.square().sum(1)).sqrt()
        if not math.isfinite(ranks.read(maxima=[lengths.sum()])[0]):
            raise NotFinite
        columns /= lengths.clamp_min(torch.finfo(lengths.dtype).tiny)[:, None]
        self.spectrum = nystrom(lambda w: jacobian.apply(ranks.total(jacobian.local_transpose(w))), columns, ranks)[:]

    def held(self, here: Linearization, variables: Variables) -> Held:
        held = Held(ScaledProducts(here, variables, self.row_scale), variables, here.x.dtype)
        if self.spectrum is None:
            return held
        spectrum = Spectrum(*self.spectrum)
        return held._replace(inverse=lambda mu: spectrum.deflation(mu, here.ranks), preconditioner="nystrom")
