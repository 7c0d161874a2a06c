"""The part of a vector g that lies outside the row space of a matrix A: g + Aᵀy for the least-squares y."""

import torch
from torch import Tensor

from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.system import Checks, Operator, OperatorSystem, ResidualBelow
from sisqo_torch.ranks import ALONE, Ranks

_PROBES = 16


def dense_remainder(matrix: Tensor, g: Tensor) -> Tensor:
    """By SVD. Rows are normalized first, so their scale has no say in the numerical rank."""
    wide, remainder = matrix.cpu().double(), g.cpu().double()
    wide = wide / wide.norm(dim=1, keepdim=True).clamp_min(torch.finfo(wide.dtype).tiny)
    _, values, vectors = torch.linalg.svd(wide, full_matrices=False)
    vectors = vectors[values > 10 * torch.finfo(matrix.dtype).eps * values[0]]
    return remainder - vectors.T @ (vectors @ remainder)


def iterative_remainder(
    apply: Operator, transpose: Operator, g: Tensor, max_iterations: int, ranks: Ranks = ALONE
) -> Tensor:
    """By MINRES on AAᵀy = −Ag, with the rows normalized by estimates of their lengths."""
    generator = torch.Generator(g.device).manual_seed(0)
    probes = (torch.empty_like(g).normal_(generator=generator) for _ in range(_PROBES))
    norms = torch.stack([apply(probe) for probe in probes]).norm(dim=0)
    scale = torch.where(norms > 0, norms.reciprocal(), 0.0)
    rhs = -scale * apply(g)
    stop = ResidualBelow(torch.finfo(g.dtype).eps ** 0.75 * ranks.read([torch.dot(rhs, rhs)])[0] ** 0.5)
    gram = OperatorSystem(lambda w: scale * apply(transpose(scale * w)), ranks)
    solution = minres(gram, rhs, stop, checks=Checks(max_iterations))
    return g + transpose(scale * solution.x)
