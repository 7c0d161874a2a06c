"""Chooses how J is held, and when it is formed anew. Choices depend on sizes and counts alone, so runs repeat."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import row_sizes
from sisqo_torch.jacobian import row_scaling
from sisqo_torch.jacobian.dense import FEW_ROWS, Dense, dense_bytes
from sisqo_torch.jacobian.matrix_free import MatrixFree
from sisqo_torch.jacobian.products import Matrix, Preconditioner, ScaledJacobian, ScaledProducts, Variables, WorkingRows
from sisqo_torch.jacobian.sample_form import SampleForm, sample_form
from sisqo_torch.jacobian.sampled_rows import LEAST_ROWS, SampledRows
from sisqo_torch.linalg.spectral import Spectrum
from sisqo_torch.linalg.system import Operator
from sisqo_torch.options import Options
from sisqo_torch.ranks import Reading
from sisqo_torch.state import CACHED, Part, kept, part

JacobianChoice = Literal["auto", "dense", "matrix_free"]
PreconditionerChoice = Literal["auto"] | Operator | None
Name = Literal["dense", "sampled_rows", "matrix_free"]


class Needs(NamedTuple):
    """The user's arguments, and what an optimizer knows about its own H and rows."""

    jacobian: JacobianChoice
    preconditioner: PreconditionerChoice
    options: Options
    reuse: int = 1  # the most steps that a dense J may serve
    is_diagonal: bool = True  # scaling the variables makes H a multiple of I
    is_factored: bool = False  # H comes from a new factorization at each step, which outweighs a dense J
    is_rough: bool = False  # a nearby scale of the variables serves as well
    resists_growth: bool = False  # of a row, through which a network in training could escape it
    overlap: bool = False  # the rows are far from independent, so the solves will be slow once μ has fallen
    rows: tuple[Tensor, Tensor] | None = None  # J in the variables, and its rows' lengths, if H has formed them
    weights: Tensor | None = None  # on the rows, after their scaling

    @property
    def preconditions(self) -> bool:
        return self.preconditioner == "auto" and self.options.fast_solves


class Survey(NamedTuple):
    """What the step's first read tells about a J that was taken on trust."""

    working: WorkingRows
    faults: Reading  # whether its factors are wrong
    counts: Reading  # the equalities, the working rows, and those of them that it lacks
    rank: Reading  # that of `SampledRows`


@dataclass
class Route(Part):
    CHEAP_PRODUCTS = 32  # a dense J that costs no more than this per step beats any matrix-free solve
    CHEAP_ENTRIES = 2**22  # past this, a pass over the matrix costs more than a product from the graph
    MOST_DENSE_BYTES = 2**32  # that "dense" may take beyond the budget
    MOST_DENSE_ROWS = 2048  # past this the O(m³) factorization dominates
    LEAST_CAPACITY, CAPACITY_PER_ROW = 128, 3  # the latter for each inequality in the working set
    RATE_CHANGE = 0.05  # of a group's lr over the largest, past which the scaled J is another matrix
    MOST_DRIFT = 0.3  # of a kept J from the exact one, along y; beyond it the multipliers follow the wrong matrix
    MEMORY = 0.8  # of the counts of iterations: about five steps

    name: Name | None = None
    damping: float = 0.0  # the last step's
    counts: tuple[int, int] | None = kept(None, "rows")  # the equalities, and the working rows
    first_lengths: Tensor | None = kept(None, *CACHED)
    age: int | None = kept(None, *CACHED)  # `None` calls for a refresh
    drift: float = kept(0.0, *CACHED)  # at the last step; past half of the most, this one might have to start again
    rates: tuple[float, ...] = kept((), *CACHED)
    row_scale: Tensor | None = kept(None, *CACHED)
    iterations: float = kept(0.0, *CACHED)  # per step, lately
    dense: Dense = part(Dense, *CACHED)
    sampled: SampledRows = part(SampledRows, *CACHED)
    matrix_free: MatrixFree = part(MatrixFree, *CACHED)

    def jacobian(
        self,
        linearization: Linearization,
        variables: Variables,
        rates: tuple[float, ...],
        sides: Tensor | None,
        needs: Needs,
    ) -> tuple[ScaledJacobian, Survey]:
        """`rates` are the groups' relative ones, and `sides` the last step's active set."""
        working, counts = self._working_rows(linearization, sides)
        form, options, rank = self._choose(linearization, working, needs), needs.options, []
        variables = variables if form is None else variables._replace(scale=form.fitted(variables.scale))
        if self.name == "matrix_free":
            linearization.prepare_apply()
        if linearization.row_count and self._is_due(working, rates, needs):
            self._refresh(linearization, variables, working, needs)
            self.age, self.rates = 0, rates
        exact = ScaledProducts(linearization, variables, self.row_scale)
        if self.name == "dense":
            jacobian = self.dense.jacobian(linearization, variables, options.fast_solves)
            if working.mask is not None and self.dense.rows is not None:
                counts.append(working.mask.index_fill(0, self.dense.rows, False).sum())
        elif form is not None:
            jacobian, own_rank = self.sampled.jacobian(exact, form, working, self.damping, options.memory_budget)
            rank.append(own_rank)
        else:
            sketch = self.matrix_free.eigenpairs
            products = exact if needs.rows is None else Matrix(needs.rows[0])  # which has no rows
            jacobian = ScaledJacobian(
                products,
                variables,
                linearization.x.dtype if needs.rows is None else needs.rows[0].dtype,
                sketch=sketch and Spectrum(*sketch),
            )
        request = linearization.ranks.request
        return jacobian, Survey(working, request(maxima=linearization.doubt()), request(counts), request(rank))

    def _working_rows(self, linearization: Linearization, sides: Tensor | None) -> tuple[WorkingRows, list[Tensor]]:
        m = linearization.row_count
        if linearization.limits is None or (m <= FEW_ROWS and self.name == "dense"):
            return WorkingRows(None, m, m), []
        equal = linearization.limits.equal
        mask = equal | (linearization.c != 0)
        mask = linearization.ranks.common(mask if sides is None else mask | (sides[: len(mask)] != 0))
        counts = [equal.sum(), mask.sum()]
        equalities, count = self.counts or map(round, linearization.ranks.read(counts))
        capacity = equalities + max(self.CAPACITY_PER_ROW * (count - equalities), self.LEAST_CAPACITY)
        return WorkingRows(mask, count, min(capacity, m)), counts

    def _choose(self, linearization: Linearization, working: WorkingRows, needs: Needs) -> SampleForm | None:
        """Set `name`. If that is the sampled route, return the form of its sample."""
        options, m, form = needs.options, working.capacity, None
        is_dense, needed = needs.jacobian == "dense", 0 if needs.rows else dense_bytes(linearization, m)
        if is_dense and needed > max(options.memory_budget, self.MOST_DENSE_BYTES):
            raise ValueError(
                f'With {m} rows, jacobian="dense" would take {needed / 2**30:.0f} GiB. Pass jacobian="matrix_free" or '
                '"auto", or raise Options.memory_budget above that if you have the memory.'
            )
        if m and needs.jacobian == "auto" and needs.preconditions and not linearization.ranks.sharded:
            fits = needs.rows is not None or (m <= self.MOST_DENSE_ROWS and needed <= options.memory_budget)
            is_dense = fits and (
                self.name == "dense" or needs.is_factored or self._dense_pays(linearization, m, needs.reuse)
            )
        if not (m and is_dense) and options.fast_solves and linearization.factor():
            suits = needs.preconditions and needs.is_diagonal and options.damping
            if suits and (needs.overlap or self.name == "sampled_rows" or self.matrix_free.is_slow):
                form = sample_form(linearization, needs.is_rough)
                form = (
                    form
                    if self.sampled.affordable(linearization, form, options.memory_budget) >= min(m, LEAST_ROWS)
                    else None
                )
        name: Name = "dense" if m and is_dense else "matrix_free" if form is None else "sampled_rows"
        if name != self.name:
            self.forget("route")
            self.name = name
        return form

    def _dense_pays(self, linearization: Linearization, m: int, reuse: int) -> bool:
        """It does if the solves are slow, or if it is cheap. A large one that takes a pass for each row is not."""
        products = m / min(reuse, m)
        if self.name == "matrix_free" and 2 * self.iterations >= max(products, self.CHEAP_PRODUCTS):
            return True
        is_small = m <= self.CHEAP_PRODUCTS or m * len(linearization.x) <= self.CHEAP_ENTRIES
        return products <= self.CHEAP_PRODUCTS and (is_small or linearization.comes_in_factors())

    def _is_due(self, working: WorkingRows, rates: tuple[float, ...], needs: Needs) -> bool:
        is_close = partial(math.isclose, rel_tol=self.RATE_CHANGE)
        if self.age is None or needs.is_factored or len(rates) != len(self.rates):
            return True
        if self.name == "dense":  # once J costs one product per step, keeping it longer saves next to nothing
            lifetime = min(needs.reuse, working.capacity) if 2 * self.drift <= self.MOST_DRIFT else 0
        elif self.name == "sampled_rows":
            lifetime = self.sampled.LIFETIME
        else:
            lifetime = 0 if needs.preconditions and self.matrix_free.is_slow else self.matrix_free.lifetime
        return self.age >= lifetime or not all(map(is_close, self.rates, rates))

    def _refresh(self, linearization: Linearization, variables: Variables, working: WorkingRows, needs: Needs) -> None:
        options, free = needs.options, self.matrix_free
        scale_rows = partial(self._scale_rows, linearization=linearization, variables=variables, needs=needs)
        if needs.rows is not None:
            self.dense.adopt(needs.rows[0], scale_rows(needs.rows[1]), variables)
        elif self.name == "dense":
            self.dense.refresh(linearization, variables, working, scale_rows, not needs.is_factored)
        elif self.name == "sampled_rows":
            scale_rows(row_sizes(linearization, variables.scale))
        else:
            generator = torch.Generator(linearization.x.device).manual_seed(linearization.seed)
            if options.row_scaling or options.damping:
                measured = Variables(variables.scale) if needs.is_factored else variables
                scale_rows(free.measure_rows(ScaledProducts(linearization, measured, None), generator))
            if needs.preconditions and (free.is_slow or free.eigenpairs is not None):
                exact = ScaledProducts(linearization, variables, self.row_scale)
                free.sketch(exact, working, generator, self.damping, options.memory_budget)
            free.wasted = 0

    def _scale_rows(
        self, norms: Tensor, linearization: Linearization, variables: Variables, needs: Needs
    ) -> Tensor | None:
        if needs.options.row_scaling:
            scale = row_scaling.each_to_unit_length(norms, linearization, variables.in_units(linearization.x))
            if needs.resists_growth and self.name == "sampled_rows":
                scale = row_scaling.near_the_median(norms, scale, linearization)
            elif needs.resists_growth:
                scale, self.first_lengths = row_scaling.halfway(norms, scale, self.first_lengths, linearization)
        elif needs.options.damping:
            scale = row_scaling.by_one_factor(norms, linearization).repeat(len(norms))
        else:
            return None
        self.row_scale = scale if needs.weights is None else scale * needs.weights
        return self.row_scale

    def confirm(self, linearization: Linearization, survey: Survey, drift: float) -> bool:
        """Whether that J may serve. If not, the next one is formed anew. `drift` is its error in Jᵀy over ‖y‖."""
        if is_wrong := any(survey.faults.values):
            linearization.distrust_factors()
            self.forget("route")
        elif survey.rank.values:
            (self.sampled.rank,) = survey.rank.values
        if counts := list(map(round, survey.counts.values)):
            self.counts, is_wrong = (counts[0], counts[1]), is_wrong or any(counts[2:])
        is_wrong |= drift > self.MOST_DRIFT
        self.age, self.drift = None if is_wrong else self.age, drift
        return not is_wrong

    def described(self, jacobian: ScaledJacobian, needs: Needs) -> dict[str, Any]:
        """The report's fields."""
        preconditioner: Preconditioner | None = None
        if callable(needs.preconditioner):
            preconditioner = "user"
        elif needs.preconditions and (jacobian.gram or jacobian.sample or jacobian.sketch):
            preconditioner = "gram" if jacobian.gram else "sampled_rows" if jacobian.sample else "nystrom"
        name, age = ("dense", self.age or 0) if self.name == "dense" else ("matrix_free", 0)
        return {"jacobian": name, "jacobian_age": age, "preconditioner": preconditioner}

    def expire(self) -> None:
        self.age = None

    def learn(self, iterations: int, damping: float, is_linear: bool, options: Options) -> None:
        """Unless c followed its linear prediction, a dense J is no longer what it was."""
        is_stale = self.name == "dense" and not is_linear
        self.age, self.damping = None if self.age is None or is_stale else self.age + 1, damping
        self.iterations = self.MEMORY * self.iterations + (1 - self.MEMORY) * iterations
        if self.name == "matrix_free":
            self.matrix_free.learn(iterations, options.max_krylov_iterations)
