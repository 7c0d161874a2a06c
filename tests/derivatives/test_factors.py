"""J in factors, from code as people write it, against one backward pass for each row."""

from unittest import mock

import pytest
import torch
from torch import nn

from sisqo_torch import Constraint, PointwiseConstraint, internals
from sisqo_torch.derivatives.chain import Chain
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.derivatives.linearization import Linearization
from sisqo_torch.derivatives.rows import write_rows
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import ALONE

POINTS = 40


def slope(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def laplacian(net, x):
    x = x.detach().requires_grad_()
    u_x, u_y = slope(net(x)[:, 0], x).unbind(1)
    return slope(u_x, x)[:, 0] + slope(u_y, x)[:, 1]


FACTORED = {
    "second derivatives": laplacian,
    "concatenated blocks": lambda net, x: torch.cat([laplacian(net, x[:30]), net(x[30:])[:, 1] - 1]),
    "two outputs at each point": lambda net, x: net(x) ** 2,
    "periodic pairs": lambda net, x: (net(x) - net(-x))[:, 0],
    "pairs within one batch": lambda net, x: net(x)[:, 0].diff(),
    "a coefficient": lambda net, x: net.coefficient * laplacian(net, x) + net(x)[:, 1],
    "a weight used outside its layer": lambda net, x: net(x)[:, 0] * net[2].weight.norm(),
    "shuffled rows": lambda net, x: net(x)[torch.arange(POINTS) * 7 % POINTS, 0],
    "rows of very different scales": lambda net, x: net(x)[:, 0] * torch.logspace(-6, 6, POINTS).to(x),
}
COUPLED = {
    "a mean over the points": lambda net, x: (net(x) - net(x).mean(0))[:, 0],
    "a faint coupling": lambda net, x: net(x)[:, 0] + 1e-3 * net(x)[:, 1].sum(),
    "a running sum": lambda net, x: net(x)[:, 0].cumsum(0),
    "batch statistics": lambda net, x: net[2:](nn.functional.batch_norm(net[:2](x), None, None, training=True))[:, 0],
}


@pytest.fixture
def net(device64):
    net = nn.Sequential(nn.Linear(2, 7), nn.Tanh(), nn.Linear(7, 6), nn.Tanh(), nn.Linear(6, 2))
    net.coefficient = nn.Parameter(torch.tensor(0.7))
    return net.to(device64, torch.float64)


@pytest.fixture
def points(device64):
    return torch.randn(POINTS, 2, dtype=torch.float64, device=device64)


def linearized(constraints, net):
    return Linearization(constraints, FlatParameters(list(net.parameters())), ALONE, 0)


def row_by_row(values, net):
    parameters = list(net.parameters())
    rows = (torch.autograd.grad(v, parameters, retain_graph=True, materialize_grads=True) for v in values.flatten())
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


def assert_rows_close(actual, expected):
    assert ((actual - expected).norm(dim=1) <= 1e-10 * expected.norm(dim=1)).all()


@pytest.mark.parametrize("name", FACTORED)
def test_rows_and_products_come_from_factors(name, net, points):
    here = linearized(ConstraintSet(lambda: FACTORED[name](net, points)), net)
    exact = row_by_row(FACTORED[name](net, points), net)
    assert here.factor()
    assert_rows_close(here.dense(), exact)
    v, w = torch.randn_like(here.x), torch.randn_like(here.c)
    torch.testing.assert_close(here.apply(v), exact @ v)
    torch.testing.assert_close(here.transpose(w), w @ exact)
    chosen, weights = torch.tensor([0, 5, 38], device=v.device), v.new_tensor([1.0, 2.0, 3.0])
    write_rows(here, chosen, weights, sample := v.new_zeros(3, len(v)))
    assert_rows_close(sample, weights[:, None] * exact[chosen])


@pytest.mark.parametrize("is_cpu", [True, False])
def test_a_derived_weights_rows_are_right_by_the_backward_pass_of_either_kind_of_device(is_cpu, net, points):
    nn.utils.parametrizations.weight_norm(net[2])
    here = linearized(ConstraintSet(lambda: laplacian(net, points)), net)
    assert here.factor()
    with (
        mock.patch.object(torch.Tensor, "is_cpu", is_cpu),
        mock.patch.object(Chain, "_pulled", autospec=True, side_effect=Chain._pulled) as pulled,
    ):
        rows = here.dense()
    assert {call.args[2] for call in pulled.call_args_list} == {not is_cpu}
    assert_rows_close(rows, row_by_row(laplacian(net, points), net))


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_take_the_general_route(name, net, points):
    here = linearized(ConstraintSet(lambda: COUPLED[name](net, points)), net)
    assert not here.factor()
    assert_rows_close(here.dense(), row_by_row(COUPLED[name](net, points), net))


@pytest.mark.parametrize("pointwise", [False, True])
def test_declared_constraints_come_in_factors_too(pointwise, net, points):
    declared = (PointwiseConstraint if pointwise else Constraint)(lambda module, x: module(x).sin(), net, points)
    here = linearized(ConstraintSet(declared), net)
    assert here.factor()
    assert_rows_close(here.dense(), row_by_row(net(points).sin(), net))


@pytest.mark.parametrize("later", ["shuffled", "coupled"])
def test_a_structure_that_changes_under_the_same_graph_is_noticed(later, net, points):
    mixing = torch.eye(POINTS).to(points)
    constraints = ConstraintSet(lambda: mixing @ net(points)[:, 0])
    assert linearized(constraints, net).factor()
    mixing.copy_(mixing.roll(1, 0) if later == "shuffled" else mixing + 0.01)
    assert_rows_close(linearized(constraints, net).dense(), row_by_row(mixing @ net(points)[:, 0], net))


def test_all_the_rows_cost_two_backward_passes_once_the_structure_is_known(net, points):
    passes = []

    def constraint():
        values = laplacian(net, points)
        values.register_hook(passes.append)
        return values

    constraints = ConstraintSet(constraint)
    linearized(constraints, net).dense()
    here = linearized(constraints, net)
    passes.clear()
    here.dense()
    assert len(passes) == 2


def test_the_saved_operands_are_still_where_they_are_looked_for():
    left, right = (torch.randn(3, 3, requires_grad=True) for _ in range(2))
    for product in (left @ right, torch.addmm(torch.zeros(3), left, right)):
        assert torch.equal(internals.matrix_operand(product.grad_fn, right=False), left)
        assert torch.equal(internals.matrix_operand(product.grad_fn, right=True), right)
