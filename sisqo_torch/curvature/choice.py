"""`SISQO`'s `hessian` argument."""

from typing import Literal

from torch import Tensor

from sisqo_torch.curvature.base import Curvature
from sisqo_torch.curvature.diagonal import Diagonal
from sisqo_torch.curvature.lbfgs import LBFGS
from sisqo_torch.curvature.operator import General
from sisqo_torch.flat import real_size
from sisqo_torch.groups import Groups
from sisqo_torch.linalg.system import Operator
from sisqo_torch.options import Options
from sisqo_torch.state import State

HessianChoice = Tensor | Operator | Literal["lbfgs"] | None


def curvature_for(hessian: HessianChoice, state: State, groups: Groups, options: Options) -> Curvature:
    if hessian is None:
        return Diagonal(state, groups, None, options.fast_solves)
    if isinstance(hessian, str):
        return LBFGS(state, groups)
    if not isinstance(hessian, Tensor):
        return General(state, groups, hessian)
    check_hessian(hessian, groups)
    whole, entries = hessian.detach().to(groups.flat.dtype).to(groups.flat.device), groups.trainable_entries()
    diagonal = whole if entries is None else whole[entries]
    if diagonal.min() <= 0:  # it may still be positive on the null space of J
        return General(state, groups, whole.mul)
    return Diagonal(state, groups, diagonal, options.fast_solves)


def check_hessian(hessian: object, groups: Groups) -> None:
    if isinstance(hessian, Tensor):
        size = sum(real_size(parameter.shape, parameter.is_complex()) for parameter in groups.parameters)
        if hessian.shape != (size,):
            raise ValueError(f"Invalid hessian: shape {tuple(hessian.shape)} (expected a diagonal of shape ({size},))")
        if not hessian.isfinite().all():
            raise ValueError("Invalid hessian: the diagonal has entries that are not finite")
    elif not (hessian is None or callable(hessian) or hessian == "lbfgs"):
        raise ValueError(f"Invalid hessian: {hessian!r} (expected None, a flat tensor, a callable or 'lbfgs')")
