import pytest
import torch

pytest.importorskip("mlxtend")

from benchmarks.learning import weights
from benchmarks.learning.__main__ import main
from benchmarks.learning.methods import ours, peers
from benchmarks.learning.runs import run
from benchmarks.learning.tasks import TASKS


@pytest.mark.parametrize("name", ["Autoencoder", "Sparse", "SafePolicy", "Conservation", "RareClasses", "Experts"])
def test_the_methods_start_from_the_same_problem(name):
    """Their multipliers start at or near zero, so one step leaves them at much the same place."""
    own, peer = (run(TASKS[name], method, 1, steps=1) for method in (ours, next(iter(peers(TASKS[name]).values()))))
    assert own.quality == pytest.approx(peer.quality, rel=0.1)


def test_the_retraction_is_orthonormal_and_keeps_a_matrix_that_already_is():
    weight = torch.nn.init.orthogonal_(torch.empty(3, 2, 4)).requires_grad_()
    before, weight.grad = weight.detach().clone(), torch.zeros_like(weight)
    weights.retracted([weight], [], 0.1)[0].step()
    torch.testing.assert_close(weight.detach(), before)


def test_the_command_writes_its_tables(tmp_path):
    parts = ["--parts", "means", "filters", "--tasks", "EveryExample", "--methods", "Constrained"]
    main([*parts, "--quick", "--seeds", "1", f"--output={tmp_path}"])
    assert "| EveryExample |" in (tmp_path / "means.md").read_text(encoding="utf-8")
    assert "| Constrained | 0.01 |" in (tmp_path / "filters.md").read_text(encoding="utf-8")
