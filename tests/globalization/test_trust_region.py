"""The updates of the trust radius and of μ, on a J with the single singular value 2."""

import pytest
import torch

from sisqo_torch import Options
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.flat import FlatParameters
from sisqo_torch.globalization.trial import Move
from sisqo_torch.globalization.trust_region import TrustRegion
from sisqo_torch.jacobian.products import Matrix, ScaledJacobian, Variables
from sisqo_torch.jacobian.route import Needs
from sisqo_torch.linalg.system import Status
from sisqo_torch.qp.program import Effort, QuadraticProgram
from sisqo_torch.qp.scaling import Scaled
from sisqo_torch.ranks import ALONE
from sisqo_torch.step.parts import Hessian
from sisqo_torch.step.step_size import StepSize


def bounded(radius, mu=1e-12):
    """c = 6, so ‖v‖ = 12/(4 + μ)."""
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    linearization = Linearization(ConstraintSet(lambda: 2 * x[0] + 6), FlatParameters([x]), ALONE, 0)
    jacobian = ScaledJacobian(Matrix(x.new_tensor([[2.0, 0.0]])), Variables(), x.dtype)
    scaled = Scaled(linearization, jacobian, None, 1, x.new_zeros(2), x.new_zeros(1))
    program = QuadraticProgram(scaled, Needs("dense", None, Options()), Effort(20), mu)
    return TrustRegion(radius), program.normal_step(Hessian(1.0), radius)


def learn(region, found, lost_share=0.0, uu=0.0, status=Status.CONVERGED):
    move = Move(found.normal.v, StepSize(1.0, 1.0, 1.0), lost_share * 2 * found.normal.length)  # v promises 2‖v‖
    region.learn(found, move, uu, status)
    return region


@pytest.mark.parametrize("radius", [1e-3, 1.0, 2.9])
def test_the_damping_brings_a_long_step_just_inside_the_radius(radius):
    found = bounded(radius)[1]
    assert found.normal.length == pytest.approx(12 / (4 + found.problem.mu))
    assert radius / 2 < found.normal.length <= radius


def test_a_step_that_fits_is_all_but_undamped():
    assert bounded(3.1)[1].normal.length == pytest.approx(3.0)


@pytest.mark.parametrize(("lost_share", "least", "most"), [(0.1, 2.0, 2.0), (0.5, 1.0, 1.0), (0.9, 0.25, 0.5)])
def test_the_radius_follows_how_much_of_the_gain_was_real(lost_share, least, most):
    assert least <= learn(*bounded(1.0), lost_share).radius <= most


def test_the_radius_does_not_answer_for_a_long_tangential_step():
    assert learn(*bounded(1.0), lost_share=5.0, uu=100.0).radius == 2.0


def test_a_radius_that_is_not_used_does_not_grow():
    assert learn(*bounded(100.0)).radius == 100.0


def test_spare_damping_falls_gradually_unless_the_solves_hit_their_limit():
    assert 1e-4 / 10 < learn(*bounded(100.0, mu=1e-4)).damping < 1e-4 / 2
    assert learn(*bounded(100.0, mu=1e-4), status=Status.ITERATION_LIMIT).damping > 1e-4
