"""The updates of the trust radius and of μ, on a J with the single singular value 2."""

import numpy as np
import pytest
import torch

from sisqo_torch import Options
from sisqo_torch.flat import FlatParameters
from sisqo_torch.linalg.system import Status
from sisqo_torch.safeguards.damping import TrustRegion
from sisqo_torch.safeguards.trial import Move
from sisqo_torch.state import State
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.step_size import StepSize
from tests.step.problems import subproblem


def bounded(radius, mu=0.0):
    """c = 6, so ‖v‖ = 12/(4 + μ)."""
    region = TrustRegion(State({"damping": mu}, [], FlatParameters([torch.zeros(1)])), radius, 0.0)
    problem = subproblem("cpu", np.array([[2.0, 0.0]]), np.array([6.0]), np.zeros(2), np.zeros(1))
    return region, *region.bounded(problem, lambda posed: normal_step(posed, Options()))


def learn(region, problem, normal, lost_share=0.0, uu=0.0, status=Status.CONVERGED):
    move = Move(normal.v, StepSize(1.0, 1.0, 1.0), lost_share * 2 * normal.length)  # v promises a gain of 2‖v‖
    region.learn(problem, normal, move, uu, status)
    return region


@pytest.mark.parametrize("radius", [1e-3, 1.0, 2.9])
def test_the_damping_brings_a_long_step_just_inside_the_radius(radius):
    _, problem, normal = bounded(radius)
    assert normal.length == pytest.approx(12 / (4 + problem.mu)) and radius / 2 < normal.length <= radius


def test_a_step_that_fits_is_all_but_undamped():
    assert bounded(3.1)[2].length == pytest.approx(3.0)


@pytest.mark.parametrize(("lost_share", "least", "most"), [(0.1, 2.0, 2.0), (0.5, 1.0, 1.0), (0.9, 0.25, 0.5)])
def test_the_radius_follows_how_much_of_the_gain_was_real(lost_share, least, most):
    assert least <= learn(*bounded(1.0), lost_share).radius <= most


def test_the_radius_does_not_answer_for_a_long_tangential_step():
    assert learn(*bounded(1.0), lost_share=5.0, uu=100.0).radius == 2.0


def test_a_radius_that_is_not_used_does_not_grow():
    assert learn(*bounded(100.0)).radius == 100.0


def test_spare_damping_falls_gradually_unless_the_solves_hit_their_limit():
    assert 1e-4 / 10 < learn(*bounded(100.0, mu=1e-4)).mu < 1e-4 / 2
    assert learn(*bounded(100.0, mu=1e-4), status=Status.ITERATION_LIMIT).mu > 1e-4
