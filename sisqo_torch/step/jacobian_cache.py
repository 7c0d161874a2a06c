"""Chooses between a dense and a matrix-free Jacobian, and keeps what is worth reusing over steps.

Every choice depends on sizes and counts alone, so runs are reproducible.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.constraints.linearization import Linearization
from sisqo_torch.linalg.spectral import Spectrum, eigenpairs, nystrom
from sisqo_torch.linalg.system import Operator
from sisqo_torch.options import Options
from sisqo_torch.ranks import widest_dtype
from sisqo_torch.step.row_scaling import row_scale
from sisqo_torch.step.subproblem import FreeJacobian, Metric

JacobianChoice = Literal["auto", "dense", "matrix_free"]
PreconditionerChoice = Literal["auto"] | Operator | None

_CHEAP_PRODUCTS = 32  # a dense J that costs no more than this per step beats any matrix-free solve
_MOST_DENSE_ROWS = 2048  # past this the O(m³) factorization dominates
_MATRIX_FREE_REUSE = 20
_FIRST_PROBES, _PROBES = 16, 4
_LEAST_RANK, _MOST_RANK = 16, 128
_SLOW_ITERATIONS = 16  # per step; above this a Nyström preconditioner is tried


class Strategy(NamedTuple):
    """What the user asked for."""

    jacobian: JacobianChoice
    preconditioner: PreconditionerChoice
    options: Options
    may_lag: bool = True  # a dense J may serve several steps
    steady_rows: bool = False  # see `row_scale`


class JacobianCache(NamedTuple):
    age: int = 0
    row_norms: Tensor | None = None
    first_norms: Tensor | None = None
    row_scale: Tensor | None = None
    group_ratios: tuple[float, ...] = ()
    scale: Tensor | None = None  # the metric that `matrix` was scaled with
    matrix: Tensor | None = None
    gram: Tensor | None = None
    spectrum: Spectrum | None = None  # whole beside `gram`, otherwise Nyström's
    iterations: float = 0.0  # running mean of Krylov iterations per step
    c_norm: float = 0.0  # a fading maximum over the last few steps
    nystrom_pause: int = 0  # refreshes to wait after finding a flat spectrum

    def aged(self, iterations: int, c_norm: float) -> "JacobianCache":
        return self._replace(
            age=self.age + 1, iterations=0.8 * self.iterations + 0.2 * iterations, c_norm=max(c_norm, 0.7 * self.c_norm)
        )

    def expired(self) -> "JacobianCache":
        return self._replace(group_ratios=())


def _dense_reuse(strategy: Strategy, rows: int) -> int:
    """Once a dense J costs one product per step, keeping it longer saves next to nothing."""
    return min(strategy.options.jacobian_reuse, rows) if strategy.may_lag else 1


def refreshed(
    cache: JacobianCache, linearization: Linearization, metric: Metric, strategy: Strategy, draw: int
) -> JacobianCache:
    """Return `cache`, or a new one if it is due."""
    rows = linearization.row_count
    dense = cache.matrix is not None
    same_metric = len(cache.group_ratios) == len(metric.group_ratios) and all(
        math.isclose(old, new, rel_tol=0.05) for old, new in zip(cache.group_ratios, metric.group_ratios, strict=True)
    )
    if not rows or (same_metric and cache.age < (_dense_reuse(strategy, rows) if dense else _MATRIX_FREE_REUSE)):
        return cache
    if _goes_dense(cache, linearization, strategy):
        return _dense_cache(cache, linearization, metric, strategy)
    return _matrix_free_cache(cache, linearization, metric, strategy, draw)


def _goes_dense(cache: JacobianCache, linearization: Linearization, strategy: Strategy) -> bool:
    if strategy.jacobian != "auto":
        return strategy.jacobian == "dense"
    m, n = linearization.row_count, linearization.flat.size
    if not strategy.options.fast_solves or strategy.preconditioner != "auto" or linearization.ranks.sharded:
        return False
    if m > _MOST_DENSE_ROWS or 8 * m * (n + 2 * m) > strategy.options.memory_budget:
        return False
    return cache.matrix is not None or m / _dense_reuse(strategy, m) <= max(_CHEAP_PRODUCTS, 2 * cache.iterations)


def _with_row_norms(
    cache: JacobianCache, norms: Tensor, linearization: Linearization, strategy: Strategy
) -> JacobianCache:
    scale, first = row_scale(norms, cache.first_norms, linearization, strategy.options, strategy.steady_rows)
    return cache._replace(row_norms=norms, row_scale=scale, first_norms=first)


def _dense_cache(
    cache: JacobianCache, linearization: Linearization, metric: Metric, strategy: Strategy
) -> JacobianCache:
    matrix = metric.from_gradient(linearization.dense()).to(widest_dtype(linearization.x.device), copy=True)
    norms = matrix.norm(dim=1)
    if not math.isfinite(linearization.ranks.read([norms.sum()])[0]):
        raise linearization.not_finite_error()
    cache = JacobianCache(
        group_ratios=metric.group_ratios, scale=metric.scale, matrix=matrix, first_norms=cache.first_norms
    )
    cache = _with_row_norms(cache, norms, linearization, strategy)
    if cache.row_scale is not None:
        matrix.mul_(cache.row_scale[:, None])
    if not strategy.options.fast_solves:
        return cache
    gram = matrix @ matrix.T
    return cache._replace(gram=gram, spectrum=eigenpairs(gram) if strategy.preconditioner == "auto" else None)


def _matrix_free_cache(
    cache: JacobianCache, linearization: Linearization, metric: Metric, strategy: Strategy, draw: int
) -> JacobianCache:
    options, x = strategy.options, linearization.x
    generator = torch.Generator(x.device).manual_seed(draw)
    unscaled = FreeJacobian(linearization, metric, None)

    def probe() -> Tensor:
        """J times random signs. They are drawn in parameter space, so sharding the rows changes nothing."""
        return unscaled.apply(torch.empty_like(x).bernoulli_(generator=generator).mul_(2).sub_(1))

    cache = cache._replace(age=0, group_ratios=metric.group_ratios, scale=None, matrix=None, gram=None)
    if options.row_scaling or options.damping:
        count = _FIRST_PROBES if cache.row_norms is None else _PROBES
        squares = torch.zeros_like(linearization.c)
        for _ in range(count):
            squares.add_(probe().square_(), alpha=1 / count)
        if cache.row_norms is not None:  # average the noise away, but follow a row that has really changed
            squares.lerp_(cache.row_norms.to(x.dtype).square().clamp(squares / 30, squares * 30), 0.75)
        cache = _with_row_norms(cache, squares.sqrt_(), linearization, strategy)
    if strategy.preconditioner == "auto" and options.fast_solves:
        return _with_nystrom(cache, unscaled._replace(row_scale=cache.row_scale), probe, options)
    return cache


def _with_nystrom(
    cache: JacobianCache, jacobian: FreeJacobian, probe: Callable[[], Tensor], options: Options
) -> JacobianCache:
    """Build, grow or drop the preconditioner. The previous eigenvectors start the new sketch."""
    ranks, rows = jacobian.linearization.ranks, jacobian.linearization.row_count
    sketch = [] if cache.spectrum is None else list(cache.spectrum.vectors.to(jacobian.linearization.x.dtype))
    slow = cache.iterations > min(_SLOW_ITERATIONS, options.max_krylov_iterations or math.inf)
    if cache.nystrom_pause or not (sketch or slow):
        return cache._replace(nystrom_pause=max(cache.nystrom_pause - 1, 0))
    rank = max(2 * len(sketch), _LEAST_RANK) if slow else len(sketch)
    rank = min(rank, _MOST_RANK, rows, options.memory_budget * ranks.size**ranks.sharded // (32 * rows))
    if rank < 2:
        return cache._replace(spectrum=None)
    sketch = sketch[-rank:]
    sketch += [probe() * (1 if cache.row_scale is None else cache.row_scale) for _ in range(rank - len(sketch))]
    columns = torch.stack(sketch)
    lengths = ranks.total(columns.square().sum(1)).sqrt()
    if not math.isfinite(ranks.read(maxima=[lengths.sum()])[0]):
        raise jacobian.linearization.not_finite_error()
    columns /= lengths.clamp_min(torch.finfo(lengths.dtype).tiny)[:, None]
    spectrum = nystrom(lambda w: jacobian.apply(ranks.total(jacobian.local_transpose(w))), columns, ranks)
    least, most = ranks.read(maxima=[spectrum.values[0], spectrum.values[-1]])
    if most < 10 * least:
        return cache._replace(spectrum=None, nystrom_pause=10)
    return cache._replace(spectrum=spectrum)
