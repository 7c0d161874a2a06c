"""The one-time test of a constraint's derivatives against each other and against finite differences."""

import torch
from torch import Tensor

from sisqo_torch.constraints.block import Block
from sisqo_torch.constraints.structure import label

_WEIGHTINGS = 3
_DIRECTIONS = 2
_TOLERANCE = 0.02
_OPT_OUT = "To go on regardless, pass options=Options(check_derivatives=False)."


def check_derivatives(block: Block, x: Tensor) -> None:
    """Raise if the function is not repeatable or Jᵀw is wrong. If only Jv is wrong, take it from differences."""
    generator = torch.Generator(x.device).manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device).mul_(2).sub_(1)

    _check_repeatable(block)
    weights = torch.stack([noise(block.c) for _ in range(_WEIGHTINGS)])
    sizes = x.abs() + x.abs().mean().clamp_min(1e-2)
    directions = [noise(x).mul_(sizes) for _ in range(_DIRECTIONS)]
    gradients = map(block.transpose, weights)
    claimed = torch.stack([torch.stack([gradient @ v for v in directions]) for gradient in gradients]).T
    if not claimed.isfinite().all():
        return  # the step itself reports this
    errors = []
    for direction, slopes in zip(directions, claimed, strict=True):
        errors.append(_finite_difference_error(block, x, direction, weights, slopes))
        if errors[-1] is None:
            break
    else:
        raise ValueError(
            f"{label(block.function.name)} has a wrong derivative: autograd and finite differences disagree by "
            f"{errors[-1]:.0%}. Usual causes are a partly detached value, a faulty custom backward, and second "
            f"derivatives through nn.LayerNorm, which torch gets wrong (write it out with mean and var). {_OPT_OUT}"
        )
    if not block.function.uses_differences:
        product = block.apply(directions[0])
        scale = product.norm() + claimed[0].norm()
        agrees = (weights @ product - claimed[0]).norm() <= max(block.eps**0.5, 16 * block.eps) * scale
        if not (agrees or block.function.uses_differences):
            block.use_differences("Jv and Jᵀw disagree")


def _check_repeatable(block: Block) -> None:
    change = (block.value_here() - block.c).abs().max()
    if change > max(block.eps**0.5, 4 * block.eps) * block.c.abs().max() + 100 * block.eps:
        raise ValueError(
            f"{label(block.function.name)} is not deterministic: two calls at the same parameters differ by "
            f"{change.item():.1e}. Draw random points with torch's default generator, which is held fixed within a "
            f"step, or draw them outside the constraint, between steps. {_OPT_OUT}"
        )


def _finite_difference_error(
    block: Block, x: Tensor, direction: Tensor, weights: Tensor, slopes: Tensor
) -> float | None:
    """Return the relative error of `slopes`, or None unless differences at two successive widths contradict them.

    Kinks, curvature and rounding all show as a gap between the one-sided differences or between widths, so a
    width only counts as evidence when the error is far beyond both gaps.
    """
    verdict, previous = None, None
    width = 1e-1
    while width >= 10 * block.eps ** (2 / 3):
        ahead = (block.value_at(x + width * direction) - block.c) / width
        behind = (block.c - block.value_at(x - width * direction)) / width
        central = weights @ (ahead + behind) / 2
        error, scale = (central - slopes).norm(), torch.maximum(central.norm(), slopes.norm())
        if error <= max(_TOLERANCE, 16 * block.eps) * scale:
            return None
        if previous is not None:
            rounding = block.eps * block.c.norm() / width
            doubt = (ahead - behind).norm() + (central - previous).norm() + rounding
            if error > 4 * doubt and central.norm() > 0:
                verdict = (error / scale).item()
        previous, width = central, width / 8
    return verdict
