"""Chooses how J is held. Every choice depends on sizes and counts alone, so runs are reproducible."""

from typing import Literal, NamedTuple

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.dense import Dense, dense_bytes
from sisqo_torch.jacobian.matrix_free import MatrixFree
from sisqo_torch.jacobian.route import Route
from sisqo_torch.jacobian.sample_form import sample_form
from sisqo_torch.jacobian.sampled_rows import LEAST_ROWS, SampledRows, affordable_rows
from sisqo_torch.linalg.system import Operator
from sisqo_torch.options import Options
from sisqo_torch.state import State, without

JacobianChoice = Literal["auto", "dense", "matrix_free"]
PreconditionerChoice = Literal["auto"] | Operator | None

_CHEAP_PRODUCTS = 32  # a dense J that costs no more than this per step beats any matrix-free solve
_CHEAP_ENTRIES = 2**22  # past this, a pass over the matrix costs more than a product from the graph
_MOST_DENSE_BYTES = 2**32  # that "dense" may take beyond the budget
_MOST_DENSE_ROWS = 2048  # past this the O(m³) factorization dominates
# Steps between estimates of the rows' lengths, which cost four products from a graph and one from factors.
_MATRIX_FREE_LIFETIME, _SAMPLED_LIFETIME = 20, 4


class Choice(NamedTuple):
    """The arguments of these names."""

    jacobian: JacobianChoice
    preconditioner: PreconditionerChoice

    def route(
        self,
        state: State,
        here: Linearization,
        options: Options,
        reuse: int,
        diagonal: bool,
        dear_products: bool = False,
        overlap: bool = False,
        rough_scale: bool = False,
    ) -> Route:
        """A dense J may serve `reuse` steps. `diagonal` says that scaling the variables makes H a multiple of I.

        With `dear_products`, each product comes with work on H that outweighs a row of a dense J. `overlap` says
        that the rows are known not to be independent, so the solves will be slow once the damping has fallen.
        `rough_scale` is that of `Curvature`.
        """
        last, m, budget = state.shared.get("jacobian_route"), here.working_count, options.memory_budget
        preconditions = self.preconditioner == "auto" and options.fast_solves
        reuse = min(reuse, m)  # once J costs one product per step, keeping it longer saves next to nothing
        route: Route = (free := MatrixFree(state, options, _MATRIX_FREE_LIFETIME, preconditions))
        dense = self.jacobian == "dense"
        if dense and (needed := dense_bytes(here)) > max(budget, _MOST_DENSE_BYTES):
            raise ValueError(
                f'With {m} rows, jacobian="dense" would take {needed / 2**30:.0f} GiB. Pass jacobian="matrix_free" or '
                '"auto", or raise Options.memory_budget above that if you have the memory.'
            )
        if m and self.jacobian == "auto" and preconditions and not here.ranks.sharded:
            fits = m <= _MOST_DENSE_ROWS and dense_bytes(here) <= budget
            slow = last == free.name and 2 * free.iterations >= max(m / reuse, _CHEAP_PRODUCTS)
            dense = fits and (last == Dense.name or dear_products or slow or _is_cheap(here, reuse))
        if m and dense:
            route = Dense(state, options, reuse, preconditions)
        elif options.fast_solves and here.factor():
            form = sample_form(here, rough_scale)
            affordable = affordable_rows(here, form, budget) >= min(m, LEAST_ROWS)
            needed = overlap or last == SampledRows.name or free.is_slow
            if preconditions and diagonal and options.damping and affordable and needed:
                route = SampledRows(state, options, _SAMPLED_LIFETIME, form)
        if last != route.name:
            state.shared = without(state.shared, "route") | {"jacobian_route": route.name}
        return route


def _is_cheap(here: Linearization, reuse: int) -> bool:
    """Whether a dense J pays however fast the solves would be. A large one that takes a pass for each row does not."""
    m = here.working_count
    if m / reuse > _CHEAP_PRODUCTS:
        return False
    return m <= _CHEAP_PRODUCTS or m * len(here.x) <= _CHEAP_ENTRIES or here.comes_in_factors()
