"""The one-time test of a constraint's derivatives against each other and against finite differences."""

from contextlib import suppress

import torch
from torch import Tensor

from sisqo_torch.constraints.block import Block
from sisqo_torch.constraints.structure import label

_WEIGHTINGS = 3
_TOLERANCE = 0.02
_WIDEST = 0.1
_OPT_OUT = "To go on regardless, pass options=Options(check_derivatives=False)."
# The probes go where training may never go, so a factorization or an argument check that fails there is no fault.
_outside_the_domain = suppress(RuntimeError, ValueError, AssertionError)


def check_derivatives(block: Block, x: Tensor) -> bool:
    """Raise if the function is not repeatable or Jᵀw is wrong. If only Jv is wrong, take it from differences.

    Return False if NaN or inf, which the step itself reports, left nothing to check.
    """
    generator = torch.Generator(x.device).manual_seed(0)

    def noise(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=x.dtype, device=x.device).mul_(2).sub_(1)

    weights = noise(_WEIGHTINGS, len(block.c))
    directions = noise(2, len(x)).mul_(x.abs() + x.abs().mean().clamp_min(1e-2))
    slopes = _slopes(block, weights, directions)
    if not (block.c.isfinite().all() and slopes.isfinite().all()):
        return False
    _check_repeatable(block)
    error = _finite_difference_error(block, x, weights, directions[0], slopes[0])
    if error and _finite_difference_error(block, x, weights, directions[1], slopes[1]):
        raise ValueError(
            f"{label(block.function.name)} has a wrong derivative: autograd and finite differences disagree by "
            f"{error:.0%}. Usual causes are a partly detached value, a faulty custom backward, and second "
            f"derivatives through nn.LayerNorm, which torch gets wrong (write it out with mean and var). {_OPT_OUT}"
        )
    _check_forward_product(block, weights, directions[0], slopes[0])
    # A layer that starts at zero hides the paths through it, so look at a nearby point too.
    with _outside_the_domain, block.moved_to(x + _WIDEST * directions[1]) as nearby:
        _check_forward_product(nearby, weights, directions[0], _slopes(nearby, weights, directions[:1])[0])
    return True


def _slopes(block: Block, weights: Tensor, directions: Tensor) -> Tensor:
    """wᵀJv by way of Jᵀw, with one row for each direction v."""
    return torch.stack([directions @ block.transpose(w) for w in weights], dim=1)


def _check_repeatable(block: Block) -> None:
    change = (block.value_here() - block.c).abs().max()
    if change > max(block.eps**0.5, 4 * block.eps) * block.c.abs().max() + 100 * block.eps:
        raise ValueError(
            f"{label(block.function.name)} is not deterministic: two calls at the same parameters differ by "
            f"{change.item():.1e}. Draw random points with torch's default generator, which is held fixed within a "
            f"step, or draw them outside the constraint, between steps. {_OPT_OUT}"
        )


def _check_forward_product(block: Block, weights: Tensor, direction: Tensor, slopes: Tensor) -> None:
    """wᵀ(Jv) must equal (Jᵀw)ᵀv."""
    if block.function.uses_differences:
        return
    product = block.apply(direction)
    allowed = max(block.eps**0.5, 16 * block.eps) * (product.norm() + slopes.norm())
    if (weights @ product - slopes).norm() > allowed and not block.function.uses_differences:
        block.use_differences("Jv and Jᵀw disagree")


def _finite_difference_error(block: Block, x: Tensor, weights: Tensor, direction: Tensor, slopes: Tensor) -> float:
    """Return the relative error of `slopes`, or 0 unless differences clearly contradict them.

    Kinks, curvature, ripples and rounding show as a gap between the one-sided differences, between widths, or between
    autograd's slopes at the two ends of the interval. A width is evidence only if the error is far beyond them all.
    """
    verdict, previous, width = 0.0, None, _WIDEST
    while width >= 10 * block.eps ** (2 / 3):
        with _outside_the_domain:
            ahead = (block.value_at(x + width * direction) - block.c) / width
            behind = (block.c - block.value_at(x - width * direction)) / width
            central = weights @ (ahead + behind) / 2
            error, scale = (central - slopes).norm(), torch.maximum(central.norm(), slopes.norm())
            if error.isfinite() and error <= max(_TOLERANCE, 16 * block.eps) * scale:
                return 0.0
            if previous is not None and not verdict:
                rounding = block.eps * block.c.norm() / width
                doubt = (ahead - behind).norm() + (central - previous).norm() + rounding
                if 4 * doubt < torch.minimum(error, central.norm()):
                    with block.moved_to(x + width * direction) as end:
                        doubt += (_slopes(end, weights, direction[None])[0] - slopes).norm()
                    verdict = (error / scale).item() if 4 * doubt < error else 0.0
            previous = central
        width /= 8
    return verdict
