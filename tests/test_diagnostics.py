import pytest
import torch

from sisqo_torch import kkt_error
from sisqo_torch.diagnostics import kkt
from tests.support import Regression, difference_jacobian, each_kind, residual, vector


@pytest.fixture(params=["dense", "iterative"])
def route(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(kkt, "_MOST_DENSE_ROWS", 0)


@each_kind
def test_it_matches_a_dense_least_squares_solve(kind, route, device64):
    problem = Regression(device64, torch.float64)
    parameters, start = list(problem.net.parameters()), problem.values()
    problem.loss(0).backward()
    gradient = vector(parameter.grad for parameter in parameters)
    matrix = difference_jacobian(lambda: residual(problem.net, problem.points), parameters)
    remainder = gradient - torch.linalg.pinv(matrix) @ (matrix @ gradient)
    expected = (problem.violation(), remainder.abs().max().item())
    assert kkt_error(parameters, problem.constraint(kind)) == pytest.approx(expected, rel=1e-6)
    assert torch.equal(problem.values(), start)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)])
def test_duplicated_zero_and_badly_scaled_rows_do_not_matter(dtype, tolerance, route, device64):
    x = torch.zeros(4, dtype=dtype, device=device64, requires_grad=True)
    x.grad = x.new_tensor([3.0, 1.0, 5.0, 0.25])
    rows = x.new_tensor([[1e6, 1e6, 0, 0], [0, 0, 1e-6, 0], [1, 1, 0, 0], [0, 0, 0, 0], [2, 2, 0, 0]])
    assert kkt_error([x], lambda: rows @ x) == pytest.approx((0, 1), abs=tolerance)
    x.grad = x.new_tensor([3.0, 3.0, 5.0, 0.0])
    assert kkt_error([x], lambda: rows @ x) == pytest.approx((0, 0), abs=tolerance)


@pytest.mark.parametrize("constraints", [lambda x: [], lambda x: lambda: x @ x], ids=["none", "zero Jacobian"])
def test_the_whole_gradient_remains_if_nothing_can_balance_it(constraints, route, device):
    x = torch.zeros(2, device=device, requires_grad=True)
    x.grad = x.new_tensor([1.0, -2.0])
    assert kkt_error([x], constraints(x)) == (0, 2)


def test_every_way_of_listing_parameters(device):
    problem = Regression(device)
    problem.net[0].bias.requires_grad_(False)
    problem.loss(0).backward()
    parameters = list(problem.net.parameters())
    groups = [{"params": parameters[0]}, {"params": parameters[1:], "lr": 0.1}]
    listings = (parameters, problem.net.named_parameters(), groups, parameters * 2)
    assert len({kkt_error(listing, problem.constraint()) for listing in listings}) == 1


def test_numbers_that_are_not_finite_are_refused(route, device):
    x = torch.zeros(2, device=device, requires_grad=True)
    x.grad = torch.ones_like(x)
    with pytest.raises(ValueError, match="'root' has a derivative that is not finite"):
        kkt_error([x], {"root": x.sqrt})
    with pytest.raises(ValueError, match="'log' is not finite"):
        kkt_error([x], {"log": x.log})
    x.grad[0] = torch.nan
    with pytest.raises(ValueError, match="gradient is not finite"):
        kkt_error([x], x.sum)
