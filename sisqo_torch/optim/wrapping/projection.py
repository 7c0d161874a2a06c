"""The normal step without a Jacobian: CG on min ‖c + Jv‖, with each product Jp taken from c itself.

Polyak's step bounds the best one along a direction from above. The values at its end then place the best one, which on
the first direction is the paper's Cauchy point. Each gradient is taken anew, so curvature is corrected along the way.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch import space
from sisqo_torch.constraints.box import Boxes
from sisqo_torch.constraints.limits import Limits
from sisqo_torch.derivatives.graph import Graph


class Projection(NamedTuple):
    residual_norms: Tensor  # before the first iteration, and after each that was verified
    largest: Tensor  # the last residual's largest entry
    rayleigh: Tensor  # ‖Jᵀr‖²/‖r‖² for the first residual


def violation(values: Tensor, limits: Limits | None) -> Tensor:
    return values if limits is None else limits.outside(values)


def project(
    graph: Graph, limits: Limits | None, boxes: Boxes, scale: Tensor, radius: Tensor, iterations: int, verifies: bool
) -> Projection:
    """Move the graph's parameters towards the rows, which `scale` multiplies. No move is longer than `radius`.

    Unless it `verifies`, the last iteration takes Polyak's step on trust, and saves an evaluation.
    """
    x, values = graph.parameters, graph.values
    residual = (violation(values, limits) * scale).nan_to_num_(0.0, 0.0, 0.0)
    squares, direction = [residual @ residual], list[Tensor]()
    overshoot = last_slope = rayleigh = squares[0]
    for iteration in range(iterations):
        parts = list(zip(x, graph.transpose(residual * scale), strict=True))
        if not iteration:
            parts = [(p, part) for p, part in parts if part is not None]
            x = [p for p, _ in parts]
        gradient = boxes.freed(x, [torch.zeros_like(p) if part is None else part for p, part in parts])
        del parts
        slope = space.norms(gradient, values).square().sum()
        if iteration:
            space.add_scaled(x, direction, overshoot)  # not before, since the graph has saved the parameters
            conjugacy = _ratio(slope, last_slope)
            for index, old in enumerate(direction):  # one at a time, so that no third vector is held
                gradient[index] = gradient[index].clone()  # autograd may return one tensor for several parameters
                space.add_scaled([gradient[index]], [old], conjugacy)
        else:
            rayleigh = _ratio(slope, squares[0])
        direction, last_slope = gradient, slope
        length = space.norms(direction, values).norm() if iteration else slope.sqrt()
        step_size = _ratio(squares[-1], slope).minimum(_ratio(radius, length))
        space.add_scaled(x, direction, -step_size)
        boxes.clamp()
        if iteration == iterations - 1 and not verifies:
            break
        graph = graph.again(x)
        change = violation(graph.values, limits) * scale - residual
        share = _ratio(-(residual @ change), change @ change).clamp_(0, 1)
        values = torch.where(share > 0, values.lerp(graph.values, share), values)
        # Where the rows bend so much that the secant points uphill, a parabola with the true slope places the step.
        fall = step_size * slope
        share = share.where(share > 0, _ratio(fall, 2 * (fall + residual @ change) + change @ change))
        residual = (violation(values, limits) * scale).nan_to_num_(0.0, 0.0, 0.0)
        overshoot = (1 - share) * step_size
        squares.append(residual @ residual)
    else:
        space.add_scaled(x, direction, overshoot)
        boxes.clamp()
    return Projection(torch.stack(squares).sqrt_(), residual.abs().max(), rayleigh)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return (above / below).nan_to_num_(0.0, 0.0, 0.0)
