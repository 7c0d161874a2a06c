"""Tells when the gaps between a constraint's fixed points, and no longer the residuals, limit a solution's accuracy.

The test is leave-one-out (Rasmussen and Williams, 2006, section 5.4.2): how freely could a row move if it were dropped,
while the other rows and the residuals hold? A row that its neighbours mostly predict is a sample of a curve. If it can
still move much more freely than a residual, so can the curve beside it.
"""

import bisect
import itertools

import torch

from sisqo_torch.constraints.structure import label
from sisqo_torch.qp.scaling import Scaled

KIND = "sparse points"
INTERVAL = 25  # steps
_PREDICTED = 0.3  # the most of a row's own deviation that the others may leave unexplained
_LOOSE = 40.0  # times a residual's freedom, both as distances in the parameters


def sparse_points(scaled: Scaled, damping: float, relative_shift: float) -> str | None:
    """Return any warning. `scaled` is a Gauss–Newton step's, whose JJᵀ is the rows' covariance under that fit."""
    linearization, gram = scaled.linearization, scaled.jacobian.gram
    if gram is None or linearization.limits is not None:
        return None
    left = torch.cholesky_inverse(gram.factor(damping)).diagonal().reciprocal()
    freedom, row = (left / relative_shift).sqrt_().mul_(left < _PREDICTED**2 * gram.matrix.diagonal()).max(0)
    most, index = linearization.ranks.read(maxima=[freedom, row.to(freedom)])
    if not most > _LOOSE:
        return None
    firsts = [0, *itertools.accumulate(leaf.size for leaf in linearization.leaves)]
    place = bisect.bisect(firsts, index) - 1
    name, entry = label(linearization.leaves[place].name), round(index) - firsts[place]
    return (
        f"{name} has too few points near its entry {entry}. The solution is much less certain between them than the "
        "residuals make it elsewhere, which will limit its accuracy. Add points there."
    )
