"""Two real processes, joined by gloo on the loopback interface, against one process."""

import pytest
import torch

from tests.constrained.two_ranks import WAYS, pulsed, trained
from tests.support import run_on_two_ranks

pytestmark = pytest.mark.xdist_group("constrained_ranks")


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    return run_on_two_ranks("tests.constrained.two_ranks", tmp_path_factory.mktemp("ranks"), timeout=120)


@pytest.mark.parametrize("way", WAYS)
def test_two_ranks_take_the_steps_of_one_process(way, seen):
    expected = trained()
    assert expected[1].max() > 0 and expected[2]
    for results in seen:
        torch.testing.assert_close(results[way], expected)


@pytest.mark.parametrize("way", WAYS)
def test_two_ranks_add_the_pulses_of_one_process(way, seen):
    expected = pulsed()
    assert expected[1] > 1
    for results in seen:
        torch.testing.assert_close(results[way, "pulsed"], expected)


def test_examples_and_batches_that_only_one_rank_sees_count_for_all(seen):
    first, second = (results["own data"] for results in seen)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, torch.tensor([1.0, 0.8]).double(), atol=0.02, rtol=0)


def test_constraints_that_differ_between_ranks_are_refused(seen):
    assert all("differ between ranks" in results["mismatch"] for results in seen)
