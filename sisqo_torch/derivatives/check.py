"""The one-time test of a constraint's derivatives against each other and against finite differences.

The probes stay as near to the parameters as rounding allows. Outside its domain a function may trip an assertion on
the device, after which the process can do nothing more there.
"""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from sisqo_torch.constraints.structure import CLOSURE, label
from sisqo_torch.derivatives.block import Block
from sisqo_torch.derivatives.function import RECOMPUTE
from sisqo_torch.derivatives.rounding import could_be_rounding, repeat_gaps, rounding_bound
from sisqo_torch.derivatives.shape import nodes

_WEIGHTINGS = 3
_MOST_DIRECTIONS = 5
_TOLERANCE = 0.02
_WIDEST, _NARROWEST = 0.01, 1e-7  # finite difference widths, relative to the parameters
_WEIGHTS = "Weights that are meant to be detached must be computed before step(), so that they stay fixed within it."
_OPT_OUT = "To go on regardless, pass options=Options(check_derivatives=False)."
# The parameters may lie on the very edge of the domain, so a factorization or an argument check that fails is no fault.
_outside_the_domain = suppress(RuntimeError, ValueError, AssertionError)


def check_derivatives(block: Block) -> bool:
    """Raise if the function is not repeatable or Jᵀw is wrong. If only Jv is wrong, take it from differences.

    Return False if NaN or inf, which the step itself reports, left nothing to check. A row whose value is piecewise
    constant, as a rate with a surrogate's gradient is, may have any derivative.
    """
    x = (block := block.narrowed()).x
    generator = torch.Generator(x.device).manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=x.dtype, device=x.device).mul_(2).sub_(1)

    def random_direction() -> Tensor:
        sizes = x.abs() + x.abs().mean().clamp_min(1e-2)
        sizes = sizes.minimum(x.abs() / (2 * _WIDEST)).where(x != 0, sizes)  # many domains end at zero
        if (box := block.flat.box) is not None:  # the differences must fit within it
            sizes = box.shortened(x, _WIDEST * sizes).minimum(-box.shortened(x, -_WIDEST * sizes)) / _WIDEST
        return noise(len(x)).mul_(sizes)

    weights, direction = noise(_WEIGHTINGS, len(block.c)), random_direction()
    slopes = _slopes(block, weights, direction)
    if not (block.c.isfinite().all() and slopes.isfinite().all()):
        return False
    _check_repeatable(block)
    widths = _widths(block.eps)
    near = widths[0] if widths else 2 * block.eps
    _check_recomputed(block, near * direction, weights[0], near * slopes[0])
    needs_products = block.function.batches is None  # an expectation's J is held whole
    is_doubtful = needs_products and _products_disagree(block, weights, direction, slopes)

    all_weights = weights
    if widths:
        rounding = 2 * block.eps * block.c.abs().clamp_min(1) + 4 * repeat_gaps(block)
        for _ in range(_MOST_DIRECTIONS):
            weights = weights * ~_stays(block, x + block.eps ** (2 / 3) * random_direction(), rounding)
        slopes = _slopes(block, weights, direction)
    suspected = False
    for _ in range(_MOST_DIRECTIONS):
        error = _finite_difference_error(block, x, weights, direction, slopes)
        if error == 0 and not suspected:
            break
        if error and suspected:
            raise ValueError(
                f"{label(block.function.name)} has a wrong derivative: autograd and finite differences disagree by "
                f"{error:.0%}. Usual causes are a value that is partly detached or partly stored, torch.cond, a faulty "
                "custom backward, and second derivatives through F.layer_norm, which torch gets wrong (use the "
                f"module nn.LayerNorm). {_WEIGHTS if block.function.name == CLOSURE else _OPT_OUT}"
            )
        suspected |= bool(error)
        direction = random_direction()
        slopes = _slopes(block, weights, direction)
    if needs_products and not is_doubtful:
        is_doubtful = bool(_products_disagree_at(block, direction, near, all_weights))
    # Beside a stationary point both products are mere rounding, so the doubt must hold further away too.
    if is_doubtful and _products_disagree_at(block, direction, _WIDEST, all_weights) is not False:
        block.use_differences("Jv and Jᵀw disagree")
    return True


def _widths(eps: float) -> list[float]:
    """Ascending by a factor of four. A 16-bit dtype has none."""
    first = 4 * max(eps ** (2 / 3), _NARROWEST)
    return [first * 4**power for power in range(math.floor(math.log(_WIDEST / first, 4)) + 1)]


def _slopes(block: Block, weights: Tensor, direction: Tensor) -> Tensor:
    """wᵀJv for each row w of `weights`, by way of Jᵀw."""
    return torch.stack([torch.dot(block.transpose(w), direction) for w in weights])


def _stays(block: Block, point: Tensor, rounding: Tensor) -> Tensor:
    """The rows that the least of moves leaves where they are."""
    with _outside_the_domain:
        return (block.value_at(point) - block.c).abs() <= rounding
    return torch.zeros_like(block.c, dtype=torch.bool)


def _check_repeatable(block: Block) -> None:
    gap = block.value_here() - block.c
    change = gap.abs().max()
    if change > block.eps**0.5 * block.c.abs().max() + 100 * block.eps and not could_be_rounding(block, gap):
        raise ValueError(
            f"{label(block.function.name)} is not deterministic: two calls at the same parameters differ by "
            f"{change.item():.1e}. Draw random points with torch's default generator, which is held fixed within a "
            f"step, or draw them outside the constraint, between steps. {_OPT_OUT}"
        )


def _check_recomputed(block: Block, offset: Tensor, w: Tensor, slope: Tensor) -> None:
    """A step function does not move either, and a view of a parameter is shared too. A stored result is both.

    `slope` is the change that `offset` should make to wᵀc.
    """
    stored = False
    with _outside_the_domain, block.moved_to(block.x + offset) as there:
        stored = bool(slope) and torch.equal(there.c, block.c) and bool(_nodes(block.graph) & _nodes(there.graph))
    if stored and (there.graph is block.graph or slope.abs() > w.norm() * rounding_bound(block, w) / len(w) ** 0.5):
        raise ValueError(f"{label(block.function.name)} does not change when the parameters do. {RECOMPUTE}")


def _nodes(graph: Tensor | None) -> set[Any]:
    """The operations behind a tensor."""
    return set() if graph is None else {node for node in nodes(graph.grad_fn) if node.next_functions}


def _products_disagree(block: Block, weights: Tensor, direction: Tensor, slopes: Tensor) -> bool:
    """wᵀ(Jv) must equal (Jᵀw)ᵀv."""
    if block.function.uses_differences:
        return False
    product = block.apply(direction)
    block.release_apply()
    allowed = max(block.eps ** (1 / 3), 16 * block.eps) * (product.norm() + slopes.norm())
    return not block.function.uses_differences and bool((weights @ product - slopes).norm() > allowed)


def _products_disagree_at(block: Block, offset: Tensor, distance: float, weights: Tensor) -> bool | None:
    """A layer that starts at zero hides the paths through it, so a second point is looked at too.

    They are as faint there as its `distance` is short, which the direction makes up for. Outside the domain of the
    function, return `None`.
    """
    point, hidden = torch.add(block.x, offset, alpha=distance), block.transpose(weights[0]) == 0

    def direction() -> Tensor:  # holding it through the products would make this a run's peak of memory
        generator = torch.Generator(point.device).manual_seed(1)
        noise = torch.empty_like(point).uniform_(-1, 1, generator=generator).mul_(point)
        return torch.where(hidden, noise / distance, noise, out=noise)

    with _outside_the_domain, block.moved_to(point) as there:
        slopes = torch.stack([torch.dot(there.transpose(w), direction()) for w in weights])
        there.prepare_apply()
        if slopes.isfinite().all():
            return _products_disagree(there, weights, direction(), slopes)
    return None


def _finite_difference_error(
    block: Block, x: Tensor, weights: Tensor, direction: Tensor, slopes: Tensor
) -> float | None:
    """Return 0 if differences confirm `slopes`, their relative error if they clearly do not, and otherwise None.

    The width grows only while rounding could be to blame. Curvature shows as a gap to a narrower difference. Kinks, and
    ripples finer than any width, show as autograd's own slopes jumping about. Differences are evidence only if the
    error is far beyond both.
    """

    def central(width: float) -> Tensor:
        return weights @ (block.value_at(x + width * direction) - block.value_at(x - width * direction)) / (2 * width)

    rounding = None
    with _outside_the_domain:
        for width in _widths(block.eps):
            found = central(width)
            error, scale = (found - slopes).norm().item(), max(found.norm().item(), slopes.norm().item())
            if error <= _TOLERANCE * scale < math.inf:
                return 0.0
            rounding = rounding or rounding_bound(block, weights[0])
            if width * error < 4 * rounding:
                continue
            doubt = (found - central(width / 4)).norm().item()
            if not 4 * doubt < min(error, found.norm().item()):
                return None
            is_rough = not 4 * _roughness(block, x, weights, width * direction, width * slopes) < width * error
            return None if is_rough else error / scale
    return None


def _roughness(block: Block, x: Tensor, weights: Tensor, offset: Tensor, slopes: Tensor) -> float:
    """How far autograd's slopes between x − offset and x + offset stray from a straight line."""
    fractions, changes = x.new_tensor([-1.0, -0.37, 0.61, 1.0])[:, None], []
    for fraction in fractions:
        with block.moved_to(x + fraction * offset) as there:
            changes.append(_slopes(there, weights, offset) - slopes)
    line = fractions * (changes[-1] - changes[0]) / 2
    return (torch.stack(changes) - line).norm(dim=1).max().item()
