"""How far the parameters are from a solution."""

import math
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.linearization import ConstraintSet, Linearization
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.least_squares import dense_remainder, iterative_remainder
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.ranks import ALONE

_MOST_DENSE_ROWS = 1024
_MOST_DENSE_ENTRIES = 2**24


def kkt_error(params: Iterable[Any], constraints: Constraints) -> tuple[float, float]:
    """Return the feasibility ‖c‖∞ and the stationarity ‖g + Jᵀy‖∞, for least-squares multipliers y.

    g is read from `.grad`, so call `backward()` on the full loss first. Nothing is changed, and only this
    process's constraints are seen.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: as for the optimizers.
    """
    flat = FlatParameters([tensor for tensor in dict.fromkeys(_tensors(params)) if tensor.requires_grad])
    with ExactArithmetic(flat.device):
        gradient = flat.gradient()
        if not gradient.isfinite().all():
            raise ValueError("The gradient is not finite (NaN or inf).")
        here = Linearization(ConstraintSet(constraints), flat, ALONE, seed=0)
        with here.explaining():
            feasibility, stationarity = here.violation(), _stationarity(here, gradient)
    return feasibility, stationarity


def _stationarity(here: Linearization, gradient: Tensor) -> float:
    rows = here.row_count
    if 0 < rows <= _MOST_DENSE_ROWS and rows * len(gradient) <= _MOST_DENSE_ENTRIES:
        jacobian = here.dense()
        if not jacobian.isfinite().all():
            raise NotFinite
        gradient = dense_remainder(jacobian, gradient)
    elif rows:
        gradient = iterative_remainder(here.apply, here.transpose, gradient, max_iterations=20 * rows)
    if not math.isfinite(stationarity := gradient.abs().max().item()):
        raise NotFinite
    return stationarity


def _tensors(params: Iterable[Any] | Tensor) -> list[Tensor]:
    if isinstance(params, Tensor):
        return [params]
    found: list[Tensor] = []
    for item in params:
        found += _tensors(item["params"]) if isinstance(item, dict) else [item[1] if isinstance(item, tuple) else item]
    return found
