import pytest
import torch

from sisqo_torch.linalg.roots import definite_cholesky, shifted_inverses


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_that_rounding_has_made_indefinite_gets_a_positive_inverse(dtype, device64):
    """Taking held variables out of a Gram matrix leaves the rounding of the larger one."""
    basis = torch.linalg.qr(torch.randn(6, 6, dtype=dtype)).Q.to(device64)
    values = basis.new_tensor([-1e3 * torch.finfo(dtype).eps, 0.5, 1, 1, 2, 3])
    gram = basis * values @ basis.T
    assert torch.linalg.cholesky_ex(gram).info > 0
    inverse = shifted_inverses(gram)(0.0)(basis.T) @ basis
    assert inverse[0, 0] > 0
    torch.testing.assert_close(inverse.diagonal()[1:], 1 / values[1:], rtol=1e-2, atol=0)


def test_a_matrix_that_is_not_finite_gives_nan(device):
    assert definite_cholesky(torch.full((2, 2), torch.nan, device=device), 1.0).isnan().any()
