import pytest
import torch

from sisqo_torch.linalg.cgls import cgls
from sisqo_torch.linalg.system import Checks, Status


def solve(matrix, rhs, **arguments):
    arguments = {"tolerance": 1e-12, "measure": "gradient", "max_iterations": 200} | arguments
    arguments["checks"] = Checks(arguments.pop("max_iterations"), *2 * [arguments.pop("check_every", 1)])
    return cgls(lambda v: matrix @ v, lambda w: w @ matrix, rhs, **arguments)


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
@pytest.mark.parametrize(("damping", "measure"), [(0.0, "gradient"), (0.3, "gradient"), (0.3, "residual")])
@pytest.mark.parametrize("check_every", [1, 3])
def test_it_matches_the_pseudoinverse(device64, shape, damping, measure, check_every):
    matrix, rhs = torch.randn(shape).double().to(device64), torch.randn(shape[0]).double().to(device64)
    x, solution = solve(matrix, rhs, damping=damping, measure=measure, check_every=check_every)
    extended = torch.cat([matrix, damping**0.5 * torch.eye(shape[0]).to(matrix)], 1)
    expected = torch.linalg.pinv(extended) @ rhs
    assert solution.status is Status.CONVERGED
    torch.testing.assert_close(x, expected[: shape[1]])
    torch.testing.assert_close(solution.residual, rhs - extended @ expected)
    torch.testing.assert_close(solution.x @ matrix, x)


def test_the_first_iterate_is_the_cauchy_point(device64):
    matrix, rhs = torch.randn(5, 9).double().to(device64), torch.randn(5).double().to(device64)
    x, solution = solve(matrix, rhs, max_iterations=1)
    slope = rhs @ matrix
    assert solution.status is Status.ITERATION_LIMIT
    torch.testing.assert_close(x, slope * (slope @ slope) / (matrix @ slope).square().sum())


@pytest.mark.parametrize(("entry", "status"), [(0.0, Status.BREAKDOWN), (float("nan"), Status.NOT_FINITE)])
def test_it_reports_a_matrix_that_it_cannot_use(device, entry, status):
    _, solution = solve(torch.full((2, 3), entry, device=device), torch.ones(2, device=device), measure="residual")
    assert (solution.status, solution.iterations) == (status, 1)
