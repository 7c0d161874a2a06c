import pytest
import torch

from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.roots import definite_cholesky


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_that_rounding_has_made_indefinite_gets_a_positive_inverse(dtype, device64):
    """Taking held variables out of a Gram matrix leaves the rounding of the larger one."""
    basis = torch.linalg.qr(torch.randn(6, 6, dtype=dtype)).Q.to(device64)
    values = basis.new_tensor([-1e3 * torch.finfo(dtype).eps, 0.5, 1, 1, 2, 3])
    gram = basis * values @ basis.T
    assert torch.linalg.cholesky_ex(gram).info > 0
    inverse = Gram.of(gram).inverse(0.0)(basis.T) @ basis
    assert inverse[0, 0] > 0
    torch.testing.assert_close(inverse.diagonal()[1:], 1 / values[1:], rtol=1e-2, atol=0)


def test_a_matrix_that_is_not_finite_gives_nan(device):
    assert definite_cholesky(torch.full((2, 2), torch.nan, device=device), 1.0).isnan().any()


def test_a_gram_matrix_solves_on_any_subset_of_the_rows_that_it_holds(device64):
    matrix, rows = torch.randn(4, 9).double().to(device64), torch.tensor([0, 2, 3, 5], device=device64)
    mask, w = matrix.new_tensor([1, 0, 0, 1, 0, 1]), torch.randn(2, 6).to(matrix)
    on = matrix[[0, 2, 3]]
    found = Gram.of(matrix @ matrix.T, rows).masked(mask).inverse(0.1)(w * mask)
    torch.testing.assert_close(found[:, [0, 3, 5]], w[:, [0, 3, 5]] @ (on @ on.T + 0.1 * torch.eye(3).to(on)).inverse())
    assert not found[:, [1, 2, 4]].any()
