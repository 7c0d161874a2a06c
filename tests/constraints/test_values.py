"""What a constraint may return, and what it may depend on."""

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, Constraint, PointwiseConstraint
from tests.support import (
    Regression,
    at_once,
    declare,
    each_jacobian,
    each_kind,
    each_optimizer,
    exact,
    kkt_direction,
    residual,
)

REFUSED = {
    "detached": (lambda net, x: net(x).detach(), ValueError, "'bad' does not depend on any trainable"),
    "one detached part": (lambda net, x: {"a": net(x), "b": net(x).detach()}, ValueError, "'bad/b' does not depend"),
    "constant": (lambda net, x: x + 1, ValueError, "'bad' does not depend on any trainable"),
    "foreign": (lambda net, x: nn.Linear(2, 1).to(x)(x), ValueError, "'bad' does not depend on any trainable"),
    "boolean": (lambda net, x: net(x) == 0, TypeError, "'bad' returned a tensor of dtype torch.bool"),
    "integer": (lambda net, x: net(x).argmax(), TypeError, "'bad' returned a tensor of dtype torch.int64"),
    "item": (lambda net, x: net(x).sum().item(), TypeError, "'bad' returned a float"),
    "float": (lambda net, x: 0.0, TypeError, "'bad' returned a float"),
    "None": (lambda net, x: None, TypeError, "'bad' returned a NoneType"),
    "NaN": (lambda net, x: net(x) * torch.nan, ValueError, "'bad' is not finite"),
    "inf": (lambda net, x: net(x) + torch.inf, ValueError, "'bad' is not finite"),
    "infinite slope": (lambda net, x: (net(x) * 0).sqrt() - 1, ValueError, "'bad' has a derivative that is not finite"),
}


@each_kind
@each_optimizer
@pytest.mark.parametrize(
    ("name", "jacobian"),
    [*((name, "matrix_free") for name in REFUSED), ("foreign", "dense"), ("infinite slope", "dense")],
)
def test_unusable_values_are_refused_by_name(name, jacobian, method, kind, device):
    fn, error, message = REFUSED[name]
    problem = Regression(device)
    constraints = {"good": problem.constraint(kind), "bad": problem.constraint(kind, fn)}
    optimizer = method(
        problem.net.parameters(), constraints, jacobian=jacobian, options=at_once(check_derivatives=False)
    )
    start = problem.values()
    with pytest.raises(error, match=message):
        problem.train(optimizer, 1)
    assert torch.equal(problem.values(), start)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda net, x: SISQO(net.parameters(), net(x)), TypeError, "is a Tensor. Pass a Constraint"),
        (lambda net, x: SISQO(net.parameters(), {"a": net}), TypeError, "'a' is a Sequential"),
        (lambda net, x: Constraint(net(x), net), TypeError, "takes a function first"),
        (lambda net, x: Constraint(residual, net, 3), TypeError, "modules or tensors, not int"),
        (lambda net, x: PointwiseConstraint(residual, net), TypeError, "one row per point"),
        (lambda net, x: PointwiseConstraint(residual, net, x, x[1:]), ValueError, r"equally many points, not \[3, 2\]"),
    ],
)
def test_malformed_declarations_are_refused(make, error, message, device):
    problem = Regression(device)
    with pytest.raises(error, match=message):
        make(problem.net, problem.points)


@each_kind
@each_optimizer
@each_jacobian
def test_an_empty_value_changes_nothing(jacobian, method, kind, device):
    expected, problem = Regression(device), Regression(device)
    expected.train(expected.optimizer(method, kind, jacobian=jacobian), 2)
    constraints = [problem.constraint(kind), declare(kind, residual, problem.net, problem.points[:0])]
    optimizer = method(problem.net.parameters(), constraints, lr=0.02, jacobian=jacobian)
    assert torch.equal(problem.train(optimizer, 2), expected.values())
    assert optimizer.multipliers[1].numel() == 0


@each_kind
@each_jacobian
def test_nested_values_keep_their_names_and_their_multipliers(jacobian, kind, device64):
    """Minimize gᵀx with every entry pinned at a different scale s, so that y = −g/s."""
    net, points = nn.Linear(2, 2).to(device64, torch.float64), torch.eye(2).to(device64, torch.float64)

    def pinned(net, x):
        return {"first": 2 * (x @ net.weight[0] - 1), "rest": (5 * x @ net.weight[1], 0.1 * x @ net.bias)}

    constraints = {"pin": declare(kind, pinned, net, points)}
    optimizer = SISQO(net.parameters(), constraints, lr=1.0, jacobian=jacobian, options=at_once())
    assert optimizer.multipliers["pin"]["rest"][1].flatten().tolist() == [0, 0]
    net.weight.grad, net.bias.grad = torch.randn_like(net.weight), torch.randn_like(net.bias)
    largest = 5 * net.weight[1].abs().max().item()
    optimizer.step()
    assert list(optimizer.report.violations) == ["pin/first", "pin/rest/0", "pin/rest/1"]
    assert optimizer.report.violations["pin/rest/0"] == pytest.approx(largest)
    for _ in range(12):
        optimizer.step()
    optimizer.multipliers["pin"]["first"].zero_()  # a copy
    found = optimizer.multipliers["pin"]
    assert found["first"].shape == ((2, 1) if kind == "PointwiseConstraint" else (2,))
    found = torch.cat([found["first"], *found["rest"]]).flatten()
    expected = torch.cat([net.weight.grad[0] / -2, net.weight.grad[1] / -5, net.bias.grad / -0.1])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", ["Constraint", "PointwiseConstraint"])
@each_jacobian
def test_a_closed_over_parameter_is_differentiated(jacobian, kind, device64):
    net, points = nn.Linear(2, 1, bias=False).to(device64, torch.float64), torch.randn(2, 2).to(device64, torch.float64)
    shift = torch.ones(1).to(points).requires_grad_()
    start, matrix = torch.cat([net.weight[0], shift]).detach(), torch.cat([points, torch.ones(2, 1).to(points)], 1)
    constraint = declare(kind, lambda net, x: net(x) + shift, net, points)
    optimizer = SISQO([net.weight, shift], constraint, lr=1.0, jacobian=jacobian, options=exact())
    optimizer.step()
    expected = optimizer.report.step_size * kkt_direction(matrix, matrix @ start, 0 * start, 1.0)
    torch.testing.assert_close(torch.cat([net.weight[0], shift]) - start, expected)


@each_jacobian
def test_the_points_may_be_parameters(jacobian, device64):
    points = torch.randn(3, 2).to(device64, torch.float64).requires_grad_()
    expected = points.detach() / points.norm(dim=1, keepdim=True).detach()
    constraint = PointwiseConstraint(lambda net, x: net(x) @ x - 1, nn.Identity(), points)
    SISQO([points], constraint, lr=1.0, jacobian=jacobian).restore_feasibility(1e-10)
    torch.testing.assert_close(points, expected)


@each_kind
@each_optimizer
@each_jacobian
def test_the_size_may_change_between_steps(jacobian, method, kind, device):
    problem = Regression(device, points=4)
    everything = problem.points.clone()
    optimizer = problem.optimizer(method, kind, jacobian=jacobian)
    for count in (2, 4, 0, 3):
        problem.points.data = everything[:count]
        problem.train(optimizer, 2)
        assert len(optimizer.multipliers) == count
    optimizer.restore_feasibility(1e-5)
    assert problem.violation() < 2e-5


def test_the_size_may_not_change_within_a_step(device):
    x = torch.tensor([1.0, 2.0], device=device, requires_grad=True)
    optimizer = SISQO([x], {"active": lambda: x[x >= 1] + 3}, lr=1.0, options=at_once(check_derivatives=False))
    with pytest.raises(ValueError, match="'active' returned 2 values and then [01] within one step"):
        optimizer.step()
