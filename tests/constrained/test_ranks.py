"""Two real processes, joined by gloo on the loopback interface, against one process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.constrained.two_ranks import WAYS, trained

pytestmark = pytest.mark.xdist_group("constrained_ranks")


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = [[sys.executable, "-m", "tests.constrained.two_ranks", str(rank), str(folder)] for rank in range(2)]
    processes = [subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment) for command in commands]
    try:
        assert [process.wait(timeout=120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("way", WAYS)
def test_two_ranks_take_the_steps_of_one_process(way, seen):
    expected = trained()
    assert expected[1].max() > 0 and expected[2]
    for results in seen:
        torch.testing.assert_close(results[way], expected)


def test_examples_and_batches_that_only_one_rank_sees_count_for_all(seen):
    first, second = (results["own data"] for results in seen)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, torch.tensor([1.0, 0.8]).double(), atol=0.02, rtol=0)


def test_constraints_that_differ_between_ranks_are_refused(seen):
    assert all("differ between ranks" in results["mismatch"] for results in seen)
