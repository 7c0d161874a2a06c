"""The covariance of fitted parameters: which rows and entries count, and what the user is told."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from sisqo_torch.curvature.units import in_layers
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.violations import explaining
from sisqo_torch.diagnostics.report import warn
from sisqo_torch.linalg.covariance import Rows, estimate
from sisqo_torch.linalg.system import NotFinite

DRAWS = 4  # of constraints that draw their own points
_UNDETERMINED = 0.5  # the share of a variance that is not due to the data
_UNCONVERGED = 0.5  # a step, in standard deviations


def covariance(
    residuals: Linearization,
    draws: Sequence[Linearization],
    named: Sequence[tuple[str, Tensor]],
    noise: float | None,
    budget: int,
) -> Tensor:
    """`draws` are the constraints under different random numbers, and `named` the parameters that are asked for."""
    flat, x = residuals.flat, _on_host(residuals.x)
    count = residuals.row_count + sum(each.row_count for each in draws)
    if (needed := 8 * count * len(x)) > budget:
        raise ValueError(
            f"The covariance needs the Jacobian of {count} rows and {len(x)} parameters, which takes {needed} bytes. "
            "Raise Options(memory_budget=...) to that, or use a smaller network."
        )
    data, (equations, is_held) = _rows(residuals), _active(draws)
    spans = dict(zip(map(id, flat.tensors), torch.arange(len(x), device="cpu").split(flat.sizes), strict=True))
    chosen = torch.cat([spans[id(tensor)] for _, tensor in named])
    is_weight = torch.tensor(in_layers(flat), device="cpu").repeat_interleave(torch.tensor(flat.sizes, device="cpu"))
    is_weight[chosen] = False
    labels = [f"entry {index} of {name}" for name, tensor in named for index in range(len(spans[id(tensor)]))]
    free, eps = ~is_held, max(residuals.eps, draws[0].eps)
    data, equations = (Rows(values, jacobian * free) for values, jacobian in (data, equations))
    found = estimate(data, equations, x, is_weight, chosen, eps)

    if noise is None:
        if (freedom := len(data.values) - found.fitted) < 0.5:
            raise ValueError(
                f"The fit leaves none of the {len(data.values)} residuals free, so they tell nothing of the noise. "
                "Pass its standard deviation as noise=..."
            )
        noise = float(data.values.norm()) / math.sqrt(freedom)
    matrix, at_bound = found.covariance * noise**2, is_held[chosen]
    is_unknown = (found.dependence > _UNDETERMINED) | at_bound
    is_far = found.step.abs() > _UNCONVERGED * matrix.diagonal().sqrt() + math.sqrt(eps) * x[chosen].abs()
    if far := [label for label, flag in zip(labels, is_far & ~is_unknown, strict=True) if flag]:
        warn(f"The fit has not converged: {far[0]} would still move by over half its deviation. Take more steps.")
    if held := [label for label, flag in zip(labels, at_bound, strict=True) if flag]:
        warn(f"At a bound: {', '.join(held)}. Its variance is NaN, and the others' hold with it fixed there.")
    matrix.masked_fill_(is_unknown | is_unknown[:, None], math.nan)
    matrix.diagonal().masked_fill_(is_unknown & ~at_bound, math.inf)
    return matrix.to(residuals.x.dtype).to(flat.device)


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def _rows(linearization: Linearization) -> Rows:
    linearization.factor()
    with explaining(linearization):
        values, jacobian = (linearization.ranks.stacked(each) for each in (linearization.c, linearization.dense()))
        if not jacobian.isfinite().all():
            raise NotFinite
    return Rows(_on_host(values), _on_host(jacobian))


def _active(draws: Sequence[Linearization]) -> tuple[Rows, Tensor]:
    """Return the rows that are at a limit or beyond, and mark the entries that a bound, or such a row alone, holds."""
    x, box, parts = _on_host(draws[0].x), draws[0].flat.box, []
    is_held = torch.zeros_like(x, dtype=torch.bool)
    if box is not None:
        inside = draws[0].x[box.places]
        is_held[box.places.cpu()] = ((inside <= box.lower) | (inside >= box.upper)).cpu()
    for draw in draws:
        values, jacobian = _rows(draw)
        if (limits := draw.limits) is not None:
            room = torch.minimum(limits.upper - draw.values, draw.values - limits.lower)
            room, is_equation = (_on_host(draw.ranks.stacked(each.to(room))) for each in (room, limits.equal))
            is_active = room <= math.sqrt(draw.eps) * (jacobian * x).norm(dim=1) + draw.eps * jacobian.norm(dim=1)
            is_bound = is_active & (is_equation == 0) & (jacobian.count_nonzero(1) == 1)
            is_held |= jacobian[is_bound].any(0)
            values, jacobian = values[is_active], jacobian[is_active]
        parts.append((values, jacobian))
    return Rows(*map(torch.cat, zip(*parts, strict=True))), is_held
