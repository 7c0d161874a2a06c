"""Chooses how J is held. Every choice depends on sizes and counts alone, so runs are reproducible."""

from typing import Literal, NamedTuple

from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.jacobian.dense import Dense
from sisqo_torch.jacobian.matrix_free import MatrixFree
from sisqo_torch.jacobian.route import Route
from sisqo_torch.linalg.system import Operator
from sisqo_torch.options import Options
from sisqo_torch.state import State, without

JacobianChoice = Literal["auto", "dense", "matrix_free"]
PreconditionerChoice = Literal["auto"] | Operator | None

_CHEAP_PRODUCTS = 32  # a dense J that costs no more than this per step beats any matrix-free solve
_MOST_DENSE_ROWS = 2048  # past this the O(m³) factorization dominates
_MATRIX_FREE_LIFETIME = 20  # steps; exact products leave only scales and a preconditioner to go stale


class Choice(NamedTuple):
    """The arguments of these names."""

    jacobian: JacobianChoice
    preconditioner: PreconditionerChoice

    def route(self, state: State, here: Linearization, options: Options, reuse: int) -> Route:
        """`reuse` is the most steps that a dense J may serve."""
        preconditions = self.preconditioner == "auto" and options.fast_solves
        reuse = min(reuse, here.row_count)  # once J costs one product per step, keeping it longer saves next to nothing
        route: Route = MatrixFree(state, options, _MATRIX_FREE_LIFETIME, preconditions)
        automatic = self.jacobian == "auto" and preconditions and not here.ranks.sharded
        if here.row_count and (self.jacobian == "dense" or (automatic and _dense_pays(route, here, reuse))):
            route = Dense(state, options, reuse, preconditions)
        if state.shared.get("jacobian_route") != route.name:
            state.shared = without(state.shared, "route") | {"jacobian_route": route.name}
        return route


def _dense_pays(other: Route, here: Linearization, reuse: int) -> bool:
    m, n = here.row_count, here.flat.size
    if m > _MOST_DENSE_ROWS or 8 * m * (n + 2 * m) > other.options.memory_budget:
        return False
    return Dense.name == other.state.shared.get("jacobian_route") or m / reuse <= max(
        _CHEAP_PRODUCTS, 2 * other.iterations
    )
