"""How far the parameters are from a solution."""

import math
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sisqo_torch.constraints.declarations import Constraints
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.linearization import Linearization, linearize_outside_a_step
from sisqo_torch.derivatives.violations import Violations, explaining
from sisqo_torch.flat import FlatParameters
from sisqo_torch.jacobian.products import Variables
from sisqo_torch.jacobian.route import Needs, Route
from sisqo_torch.linalg.gram import solvable_damping
from sisqo_torch.linalg.least_squares import dense_remainder, iterative_remainder
from sisqo_torch.linalg.system import NotFinite
from sisqo_torch.options import Options
from sisqo_torch.qp.program import Effort, QuadraticProgram
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.qp.whole import whole_solve
from sisqo_torch.ranks import Distribution, connect
from sisqo_torch.step.parts import Hessian

_MOST_DENSE_ROWS = 1024
_MOST_DENSE_ENTRIES = 2**24
_MOST_FACES = 2000
_BATCHES = 256


def kkt_error(
    params: Iterable[Any],
    constraints: Constraints,
    *,
    distributed: Distribution = "off",
    process_group: "dist.ProcessGroup | None" = None,
) -> tuple[float, float]:
    """Return the feasibility ‖c‖∞ and the stationarity ‖g + Jᵀy‖∞, for least-squares multipliers y.

    With limits or bounds, feasibility is the largest distance outside them, and stationarity the largest entry of the
    negative gradient's projection onto their linearization. That counts complementarity in: a row that is not at its
    limit excuses none of the gradient that it has room for.

    g is read from `.grad`, so call `backward()` on the full loss first. Nothing is changed. An
    expectation is averaged over 256 of its batches.

    Args:
        params: parameters, named parameters or parameter groups.
        constraints: as for the optimizers.
        distributed, process_group: as for the optimizers. Unless it is `"off"`, all the ranks must call it together.
    """
    tensors, rows = list(dict.fromkeys(_tensors(params))), ConstraintSet(constraints)
    flat = FlatParameters([tensor for tensor in tensors if tensor.requires_grad])
    rows.bounds.confine(flat, tensors)
    x = flat.values()
    with ExactArithmetic(flat.device, flat.tensors):
        gradient = flat.gradient()
        if not gradient.isfinite().all():
            raise ValueError("The gradient is not finite (NaN or inf).")
        with flat.visiting(x, x):
            linearization = linearize_outside_a_step(
                rows, flat, connect(distributed, process_group, flat.device), 0, _BATCHES
            )
            with explaining(linearization):
                feasibility = max(Violations(linearization).largest, (linearization.x - x).abs().max().item())
                return feasibility, (_stationarity if linearization.limits is None else _projected_gradient)(
                    linearization, gradient
                )


def _projected_gradient(linearization: Linearization, gradient: Tensor) -> float:
    options, route, zero = Options(normal_tolerance=linearization.eps**0.75), Route(), torch.zeros_like(linearization.c)
    needs = Needs("dense" if _is_small(linearization) else "matrix_free", "auto", options, is_diagonal=False)
    jacobian, _ = route.jacobian(
        linearization, Variables(), (), torch.ones_like(zero), needs
    )  # any row may hold the gradient
    scaled = Scaled(
        linearization, jacobian, route.row_scale, linearization.row_count, gradient, zero, target=linearization.c
    )
    effort = Effort(20 * linearization.row_count, direct_faces=_MOST_FACES, iterative_faces=_MOST_FACES)
    program = QuadraticProgram(scaled, needs, effort, solvable_damping(jacobian.dtype) / 100)
    found = program.normal_step(Hessian(1.0), math.inf)
    return _largest(found.face.whole(whole_solve(found.problem, options).d))


def _is_small(linearization: Linearization) -> bool:
    return (
        not linearization.ranks.sharded
        and 0 < linearization.row_count <= _MOST_DENSE_ROWS
        and linearization.row_count * len(linearization.x) <= _MOST_DENSE_ENTRIES
    )


def _stationarity(linearization: Linearization, gradient: Tensor) -> float:
    rows = linearization.row_count
    if _is_small(linearization):
        jacobian = linearization.dense()
        if not jacobian.isfinite().all():
            raise NotFinite
        gradient = dense_remainder(jacobian, gradient)
    elif rows:
        gradient = iterative_remainder(
            linearization.apply, linearization.transpose, gradient, 20 * rows, linearization.ranks
        )
    return _largest(gradient)


def _largest(vector: Tensor) -> float:
    if not math.isfinite(size := vector.abs().max().item()):
        raise NotFinite
    return size


def _tensors(params: Iterable[Any] | Tensor) -> list[Tensor]:
    if isinstance(params, Tensor):
        return [params]
    found: list[Tensor] = []
    for item in params:
        found += _tensors(item["params"]) if isinstance(item, dict) else [item[1] if isinstance(item, tuple) else item]
    return found
