"""Steps that skip the expectations' Jacobians and the solves, and go on along the face of the last full step.

An estimate takes tens of batches to change by its own error, so the face lasts. The next full step draws these steps'
batches as well, and takes their values, so the estimates lose no precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.curvature.adam import Adam
from sisqo_torch.groups import Groups
from sisqo_torch.jacobian.assembly import Scaled
from sisqo_torch.jacobian.force import updated_force
from sisqo_torch.jacobian.products import Matrix
from sisqo_torch.jacobian.route import CACHED, same_rates
from sisqo_torch.linalg.roots import definite_cholesky
from sisqo_torch.ranks import Ranks
from sisqo_torch.safeguards.active_set import Done
from sisqo_torch.safeguards.tracking import MOST_SHARE, is_surely_far
from sisqo_torch.state import Kept, Part

_MOST_STEPS = 4  # in a row; Adam's momentum, which chose the face, lasts for ten
_MOST_SHARE_OF_RUN = 1 / 8  # the network changes fastest at first


class _Course(NamedTuple):
    force: Tensor
    scale: Tensor
    basis: Tensor  # of the face's rows, orthonormal but for the damping
    normal: Tensor


class Coasting(Part):
    course = Kept[tuple[Tensor, ...] | None]("coasting_course", None, *CACHED)
    rates = Kept[tuple[float, ...]]("coasting_relative_rates", ())
    steps_left = Kept("coasting_steps_left", 0)

    def plan(self, scaled: Scaled, done: Done, force: Tensor, groups: Groups, most: int) -> int:
        """Return how many steps are to coast. `force` is the Jᵀy that this one began with."""
        posed, scale, dual_force = done.problem, scaled.held.variables.scale, done.direction.vectors.dual_force
        steps = min(most, _MOST_STEPS, int(_MOST_SHARE_OF_RUN * self.state.shared["steps"]))
        self.course, jacobian, gram = None, posed.data.jacobian, posed.solver.gram
        if not (steps and posed.mu and isinstance(jacobian, Matrix)) or gram is None:
            return 0
        if done.normal.length**2 > done.direction.measures.uu or is_surely_far(scaled.linearization):
            return 0  # a long way to the limits needs the next batches' say
        assert scale is not None and dual_force is not None
        basis = torch.linalg.solve_triangular(definite_cholesky(gram, posed.mu), jacobian.entries, upper=False)
        self.course = updated_force(force, dual_force, scale), scale, basis.to(scale), done.normal.v.to(scale)
        self.rates, self.steps_left = groups.ratios, steps
        return steps

    def is_due(self, groups: Groups) -> bool:
        return self.course is not None and self.steps_left > 0 and same_rates(self.rates, groups.ratios)

    def step(self, adam: Adam, x: Tensor, gradient: Tensor, ranks: Ranks) -> Tensor:
        """Adam's step on the Lagrangian, projected onto the face, and a normal step that fades as the gap closes."""
        course = _Course._make(self.course or ())
        b = adam.stepped(gradient.add_(course.force), x, True, ranks)[0].mul_(course.scale)
        ranks.read()
        adam.pause()
        normal, along = course.normal * (1 - MOST_SHARE), b.addmv_(course.basis.T, course.basis @ b, alpha=-1)
        self.course, self.steps_left = tuple(course._replace(normal=normal)), self.steps_left - 1
        return torch.add(normal, along, alpha=-adam.hessian().t).mul_(course.scale).mul_(adam.groups.beta)
