"""The limited-memory BFGS root against the dense update."""

import pytest
import torch

from sisqo_torch.linalg.lbfgs import MEMORY, LowRankRoot, SecantPairs
from sisqo_torch.linalg.roots import block_inverse
from tests.linalg.matrices import relative_error, with_eigenvalues


def dense_bfgs(steps, changes):
    """The direct update of the Hessian, where the package updates its inverse."""
    hessian = torch.eye(steps.shape[1], dtype=torch.float64) * (changes[-1] @ changes[-1]) / (steps[-1] @ changes[-1])
    for s, y in zip(steps, changes, strict=True):
        image = hessian @ s
        hessian = hessian - torch.outer(image, image) / (s @ image) + torch.outer(y, y) / (s @ y)
    return hessian


@pytest.mark.parametrize(("size", "count"), [(1, 3), (4, 1), (4, 8), (30, 5), (30, MEMORY)])
@pytest.mark.parametrize("parallel", [False, True])
def test_the_root_squares_to_the_bfgs_inverse(size, count, parallel, like):
    steps = torch.randn(count, size, dtype=torch.float64)
    steps = steps[:, :1] * steps[:1] if parallel else steps
    changes = steps @ with_eigenvalues(torch.linspace(1, 10, size))
    gamma, root = SecantPairs(steps.to(**like), changes.to(**like)).inverse()
    matrix, rounding = root(torch.eye(size, **like)), 1e3 * torch.finfo(like["dtype"]).eps
    assert matrix.dtype == like["dtype"]
    assert relative_error(matrix, matrix.T) < rounding
    assert relative_error(gamma * matrix @ matrix, dense_bfgs(steps, changes).inverse()) < rounding
    assert relative_error(gamma * root(root(changes[-1].to(**like))), steps[-1]) < rounding  # the secant equation


def test_only_the_latest_pairs_are_kept():
    pairs = SecantPairs(torch.zeros(1, 1), torch.zeros(1, 1))
    for index in range(1, MEMORY + 3):
        pairs = pairs.extended(torch.tensor([float(index)]), torch.tensor([2.0 * index]))
    assert pairs.steps.flatten().tolist() == list(range(3, MEMORY + 3))
    assert torch.equal(pairs.changes, 2 * pairs.steps)


@pytest.mark.parametrize(("held", "largest"), [(1, 1e11), (2, 5.0), (9, 5.0)])
def test_the_inverse_of_a_block_of_the_roots_square(held, largest):
    torch.manual_seed(0)
    vectors, like = torch.linalg.qr(torch.randn(12, 3).double()).Q.T, torch.zeros(12).double()
    root = LowRankRoot(vectors, like.new_tensor([-0.9, largest / 2, largest]))
    rows, z = root(torch.eye(12).double())[:held], torch.randn(held).double()
    torch.testing.assert_close(rows @ rows.T @ block_inverse(root, torch.arange(held), like)(z), z)
