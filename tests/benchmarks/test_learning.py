import pytest
import torch

pytest.importorskip("mlxtend")

from benchmarks.learning import weights
from benchmarks.learning.runs import run


@pytest.mark.parametrize("name", ["Autoencoder", "Sparse", "SafePolicy", "Conservation", "RareClasses", "Experts"])
def test_the_methods_start_from_the_same_problem(name):
    """Their multipliers start at or near zero, so one step leaves them at much the same place."""
    own, peer = (run(name, given, 1, steps=1) for given in ((), (("dual_rate", 1e-4), ("proportional", 0.0))))
    assert own.quality == pytest.approx(peer.quality, rel=0.1)


def test_the_retraction_is_orthonormal_and_keeps_a_matrix_that_already_is():
    weight = torch.nn.init.orthogonal_(torch.empty(3, 2, 4)).requires_grad_()
    before, weight.grad = weight.detach().clone(), torch.zeros_like(weight)
    weights.retracted([weight], [], 0.1)[0].step()
    torch.testing.assert_close(weight.detach(), before)


def test_a_short_run_on_filters_keeps_them_orthonormal():
    assert weights.filters("Constrained", 1e-2, seed=0, steps=12).last < 1e-4
