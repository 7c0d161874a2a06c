"""Tells rounding from a real difference between two evaluations of a function at one point.

An accelerator adds terms up in an order that varies from call to call. The results then differ by a share of the terms,
which can be far larger than the result itself: a temperature near 300 K less its target is nearly all rounding.
"""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.tracing import EachResult

_REPEATS = 4  # with fewer, a single row's evaluations too often lie close together by chance


def repeat_gaps(block: Block) -> Tensor:
    """Evaluate again, and return each row's largest distance from `block.c`. It is zero for sums in a fixed order."""
    return torch.stack([block.value_here() - block.c for _ in range(_REPEATS)]).abs_().amax(0)


def could_be_rounding(block: Block, change: Tensor) -> bool:
    """Whether `change` leaves half the digits of the terms alone. Even a very long sum does, and new data do not."""
    return not change.any() or bool(change.norm() <= block.eps**0.5 * _size_of_terms(block, change))


def rounding_bound(block: Block, change: Tensor, scale: Tensor | float = 1.0) -> float:
    """Return how long rounding could make a vector of rows in the direction of `change`, with `scale` on each row.

    That is a few last bits of the terms, or more if repeated evaluations show it, as those of a long sum do.
    """
    terms, gap = _size_of_terms(block, change, scale), (repeat_gaps(block) * scale).norm()
    return (10 * gap).clamp(max=block.eps**0.5 * terms).maximum(4 * block.eps * terms).item()


def _size_of_terms(block: Block, change: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """Weigh each intermediate result by its effect on the rows along `change`, which one backward pass gives.

    This is the first-order analysis of rounding by reverse accumulation, with the errors taken to be independent.
    """
    function = block.function
    results: list[tuple[GradientEdge, Tensor]] = []

    def recorded() -> Tensor:
        results.clear()
        with EachResult(lambda result: results.append((get_gradient_edge(result), result.detach().clone()))):
            return function.call(function.inputs(), block.x).rows

    direction = change * scale
    direction = direction / direction.norm().clamp_min(torch.finfo(direction.dtype).tiny)
    with function.named:
        rows = function.isolated(block.random, recorded)
        terms = [*results, *((get_gradient_edge(tensor), tensor.detach()) for tensor in block.flat.tensors)]
        with function.backward_shield():
            # Part of the graph may be the user's own, recorded once and used in every call.
            edges = [edge for edge, _ in terms]
            effects = torch.autograd.grad(rows, edges, direction * scale, retain_graph=True, allow_unused=True)
    sizes = [
        (effect.to_dense() * value).abs().to(change.dtype).nan_to_num_(0.0, 0.0).norm()
        for effect, (_, value) in zip(effects, terms, strict=True)
        if effect is not None
    ]
    return torch.stack(sizes).norm() * direction.count_nonzero().sqrt()
