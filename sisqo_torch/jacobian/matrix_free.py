"""J as exact products, preconditioned by a sketch once the solves prove slow."""

import torch
from torch import Tensor

from sisqo_torch.curvature.base import Variables
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.products import ScaledProducts
from sisqo_torch.jacobian.route import CACHED, Held, Route
from sisqo_torch.jacobian.sketch import Sketch
from sisqo_torch.linalg.spectral import Spectrum
from sisqo_torch.state import Kept

_FIRST_PROBES, _PROBES = 16, 4  # for the rows' lengths: to a third at first, and then averaged over refreshes
_FREE_ITERATIONS = 8  # per step: the solves take about as many with a new sketch


class MatrixFree(Route):
    name = reported = "matrix_free"

    row_norms = Kept[Tensor | None]("row_norms", None, *CACHED)
    wasted = Kept("wasted_iterations", 0, "route")

    @property
    def is_slow(self) -> bool:
        """Whether the iterations that a new preconditioner would have saved have added up to its cost."""
        return self.preconditions and 2 * self.wasted >= Sketch(self.state).size

    def is_due(self, here: Linearization) -> bool:
        sketch = Sketch(self.state)  # one that is not yet slow is kept until it has cost a product per step
        return self.is_slow or (self.age or 0) >= max(self.lifetime, 0 if sketch.eigenpairs is None else sketch.size)

    def current(self, here: Linearization, variables: Variables, rates: tuple[float, ...]) -> Held:
        here.prepare_apply()
        return super().current(here, variables, rates)

    def refresh(self, here: Linearization, variables: Variables) -> None:
        generator, sketch = torch.Generator(here.x.device).manual_seed(here.seed), Sketch(self.state)
        if self.row_scaling is not None:
            unscaled = ScaledProducts(here, variables if self.measures_mixed_rows else Variables(variables.scale), None)
            count, squares = _FIRST_PROBES if self.row_norms is None else _PROBES, torch.zeros_like(here.c)
            for _ in range(count):
                squares.add_(unscaled.probe(generator).square_(), alpha=1 / count)
            if self.row_norms is not None:  # average the noise away, but follow a row that has really changed
                squares.lerp_(self.row_norms.square().clamp(squares / 30, squares * 30), 0.75)
            self.row_norms = norms = squares.sqrt_()
            self.row_scale = self.row_scaling(norms, here)
        if self.is_slow or sketch.eigenpairs is not None:
            jacobian = ScaledProducts(here, variables, self.row_scale)
            sketch.renew(jacobian, generator, self.damping, self.options.memory_budget)
        self.wasted = 0

    def held(self, here: Linearization, variables: Variables) -> Held:
        held = Held(ScaledProducts(here, variables, self.row_scale), variables, here.x.dtype)
        if (eigenpairs := Sketch(self.state).eigenpairs) is None:
            return held
        spectrum = Spectrum(*eigenpairs)
        return held._replace(inverse=lambda mu: spectrum.deflation(mu, here.ranks), preconditioner="nystrom")

    def learn(self, iterations: int, c_norm: float, damping: float) -> None:
        super().learn(iterations, c_norm, damping)
        limit = self.options.max_krylov_iterations or _FREE_ITERATIONS
        self.wasted += max(iterations - min(_FREE_ITERATIONS, limit), 0)
