"""`SISQOAdam`'s steps between two Jacobians of an `ExpectedConstraint`."""

import copy
import itertools
import math

import pytest
import torch

from sisqo_torch import ExpectedConstraint, Options, SISQOAdam
from tests.support import assert_identical

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class Plane:
    """A noisy pull away from the plane x₀ + 2x₁ − z = E[b]."""

    def __init__(self, batches=None, dtype=torch.float64, **arguments):
        self.x, self.z = (torch.zeros(size, dtype=dtype, requires_grad=True) for size in (2, 1))
        self.pulls, self.drawn = torch.randn(64, 3, generator=torch.Generator().manual_seed(0), dtype=dtype) + 1, 0
        constraint = ExpectedConstraint(self.value, self.x, self.counted(batches or itertools.repeat(0.0)))
        self.optimizer = SISQOAdam([{"params": [self.x]}, {"params": [self.z]}], constraint, lr=0.01, **arguments)

    def counted(self, batches):
        for batch in batches:
            self.drawn += 1
            yield batch

    def value(self, x, b=0.0):
        return x[0] + 2 * x[1] - self.z - b

    def values(self):
        return torch.cat([self.x, self.z]).detach()

    def step(self, scale=1.0):
        """Return whether it coasted."""
        report = self.optimizer.report
        pull = self.pulls[(report.step if report else 0) % 64]
        self.x.grad, self.z.grad = (scale * (self.values() - pull)).split([2, 1])
        self.optimizer.step()
        return self.optimizer.report.outcome == "coasted"

    def until_it_will_coast(self):
        for _ in range(60):
            self.step()
        while self.step():
            pass
        return self


def test_most_steps_coast_and_stay_on_the_plane_as_they_move():
    problem = Plane().until_it_will_coast()
    for _ in range(4):
        before = problem.values()
        assert problem.step() and not problem.optimizer.report.fallback
        moved = problem.values() - before
        assert moved.norm() > 1e-3 and abs(moved @ moved.new_tensor([1, 2, -1])) < 1e-3 * moved.norm()
    assert not problem.step()


def test_a_jacobian_reuse_of_one_turns_it_off():
    problem = Plane(options=Options(jacobian_reuse=1))
    assert not any(problem.step() for _ in range(80))


def test_the_batches_of_coasting_steps_count_in_the_estimate():
    draws = torch.randn(400, generator=torch.Generator().manual_seed(1)).mul(0.1).tolist()
    problem = Plane(iter(draws))
    coasted = [problem.step() for _ in range(300)]
    while problem.step():
        pass
    report = problem.optimizer.report
    assert sum(coasted) > 150 and problem.drawn == report.step + 7  # the first step takes eight
    assert report.standard_errors["constraint"][0] == pytest.approx(0.1 / math.sqrt(problem.drawn), rel=0.3)
    mean = sum(draws[: problem.drawn]) / problem.drawn
    assert problem.value(problem.x).item() == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize("phase", range(5))
def test_resuming_is_exact_at_any_step(phase):
    whole, resumed = Plane().until_it_will_coast(), Plane()
    for _ in range(phase):
        whole.step()
    resumed.x.data, resumed.z.data = whole.x.data.clone(), whole.z.data.clone()
    resumed.optimizer.load_state_dict(copy.deepcopy(whole.optimizer.state_dict()))
    assert [whole.step() for _ in range(7)] == [resumed.step() for _ in range(7)]
    assert torch.equal(whole.values(), resumed.values())


@pytest.mark.parametrize("scale", [math.nan, 1e30])
def test_a_bad_gradient_raises_and_changes_nothing(scale):
    problem = Plane(dtype=torch.float32).until_it_will_coast()
    before = copy.deepcopy((problem.values(), problem.optimizer.state_dict()))
    with pytest.raises(ValueError, match="not finite|overflows"):
        problem.step(scale)
    assert_identical((problem.values(), problem.optimizer.state_dict()), before)


@pytest.mark.parametrize("change", ["rate", "frozen"])
def test_a_group_that_is_stopped_stays_put_at_once(change):
    problem = Plane().until_it_will_coast()
    before = problem.z.detach().clone()
    if change == "rate":
        problem.optimizer.param_groups[1]["lr"] = 0.0
    else:
        problem.z.requires_grad_(False)
    assert not problem.step() and torch.equal(problem.z, before)


def test_a_change_of_dtype_is_followed():
    problem = Plane(dtype=torch.float32).until_it_will_coast()
    problem.x.data, problem.z.data = problem.x.data.double(), problem.z.data.double()
    assert not problem.step() and abs(problem.value(problem.x)) < 1e-4
