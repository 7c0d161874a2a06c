"""`Bounds` holds wherever anything is evaluated."""

import copy

import pytest
import torch

from sisqo_torch import SISQO, Bounds, Constraint, Options, SISQOAdam, SISQOGaussNewton
from tests.derivatives.operations import OldStyleSine
from tests.support import Regression, each_jacobian, exact, kkt_direction, vector

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


@pytest.mark.parametrize("inputs", [False, True])
@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        (SISQOAdam, {"lr": 0.3}),
        (SISQO, {"lr": 0.3, "jacobian": "matrix_free"}),
        (SISQO, {"hessian": "lbfgs", "lipschitz": "estimate"}),
        (SISQO, {"lipschitz": "estimate", "options": Options.paper()}),
        (SISQOGaussNewton, {}),
    ],
)
def test_no_function_is_evaluated_outside(method, arguments, inputs, device):
    x, seen = torch.tensor([-1.0, 0.5, 0.3, 7.0], device=device, requires_grad=True), []

    def watched(x):
        seen.extend(torch.func.debug_unwrap(x).tolist())
        return x

    def residuals():
        return watched(x) - x.new_tensor([-1, 2, 0.4, 0.2])

    def circle(x):
        return watched(x).square().sum() - 1

    rows = Constraint(circle, x) if inputs else lambda: circle(x)
    optimizer = method([x], [rows, Bounds(x, 1e-4, 0.7)], **arguments)
    assert x.tolist() == pytest.approx([1e-4, 0.5, 0.3, 0.7])
    for step in range(30):
        x.data[3] += step == 10
        optimizer.step(residuals if method is SISQOGaussNewton else lambda: setattr(x, "grad", residuals().detach()))
    assert optimizer.restore_feasibility(1e-5).converged
    assert min(seen) >= 1e-4 and max(seen) <= 0.7
    assert x[:2].tolist() == pytest.approx([1e-4, 0.7], abs=0.03)


def test_differences_for_jv_stay_inside_and_are_right():
    x, seen = torch.tensor([0.0, 0.3, 0.4], dtype=torch.float64, requires_grad=True), []

    def rows():
        seen.append(x.min().item())
        return OldStyleSine.apply(x).sum() - 1.5

    optimizer = SISQO([x], [rows, Bounds(x, lower=0.0)], lr=0.5, jacobian="matrix_free")
    for _ in range(40):
        x.grad = x.detach().clone()
        optimizer.step()
    assert min(seen) >= 0 and x.tolist() == pytest.approx([torch.pi / 6] * 3, abs=1e-5)


@each_jacobian
def test_the_step_along_the_other_constraints_knows_what_is_held(jacobian, device64):
    torch.manual_seed(0)
    A, g = torch.randn(2, 5).double().to(device64), torch.tensor([9.0, 1, -1, 0.5, 0]).double().to(device64)
    x = torch.zeros_like(g).requires_grad_()
    lower = torch.tensor([-0.1, -99, -99, -99, -99], dtype=torch.float64)
    optimizer = SISQO([x], [lambda: A @ x, Bounds(x, lower)], lr=0.2, jacobian=jacobian, options=exact())
    x.grad = g
    optimizer.step()
    assert x[0].item() == pytest.approx(-0.1) and optimizer.report.active_bounds == 1
    torch.testing.assert_close(x.data[1:], kkt_direction(A[:, 1:], -0.1 * A[:, 0], g[1:], 0.2))


def test_alone_they_make_adam_projected_adam(device):
    ours, plain = Regression(device), Regression(device)
    optimizer = SISQOAdam(ours.net.parameters(), Bounds(ours.net.parameters(), -0.3, 0.3), lr=0.05)
    adam = torch.optim.Adam(plain.net.parameters(), lr=0.05)
    for index in range(21):
        for parameter in plain.net.parameters():
            parameter.data.clamp_(-0.3, 0.3)
        expected = plain.values()
        plain.train(adam, 1, index)
    torch.testing.assert_close(ours.train(optimizer, 20), expected)
    assert optimizer.report.active_bounds > 0


def test_multipliers_go_to_the_bounds_that_hold():
    a, b, frozen = torch.zeros(2, requires_grad=True), torch.zeros(1, 1, requires_grad=True), torch.full((1,), -5.0)
    constraints = {"floor": Bounds([a, b, frozen], lower=0.0), "cap": Bounds(a, upper=0.0), "slack": Bounds(a, -1, 1)}
    optimizer = SISQO([a, b, frozen], constraints)
    assert optimizer.multipliers["cap"].tolist() == [0, 0]
    a.grad, b.grad = torch.tensor([2.0, -3.0]), torch.tensor([[4.0]])
    optimizer.step()
    found = optimizer.multipliers
    assert [z.tolist() for z in found["floor"]] == [[-2, 0], [[-4]], [0]] and frozen == -5
    assert found["cap"].tolist() == [0, 3] and found["slack"].tolist() == [0, 0]


def test_limits_may_change_and_a_copy_bounds_its_own_parameters():
    x, cap = torch.ones(2, requires_grad=True), torch.tensor([2.0, 2.0])
    optimizer = SISQO([x], bounds := Bounds(x, upper=cap), lr=1.0)
    twin_x, twin = copy.deepcopy((x, optimizer))
    cap[0] = 0.5
    for point, each in ((x, optimizer), (twin_x, twin)):
        point.grad = torch.full((2,), -9.0)
        each.step()
    assert (x.tolist(), twin_x.tolist()) == ([0.5, 2], [2, 2])
    bounds.upper = 3.0
    optimizer.step()
    assert x.tolist() == [3, 3]


def test_a_failed_step_leaves_parameters_where_they_were_even_outside():
    x = torch.ones(2, requires_grad=True)
    optimizer = SISQO([x], Bounds(x, lower=0.0))
    x.data[0], x.grad = -1, torch.full((2,), torch.nan)
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step()
    assert vector([x]).tolist() == [-1, 1]


def test_what_is_refused():
    x, other = torch.ones(2, requires_grad=True), torch.ones(3, requires_grad=True)
    for foreign in (other, x[:1]):
        with pytest.raises(ValueError, match="not among the optimizer's parameters"):
            SISQO([x], Bounds(foreign, lower=0.0))
    with pytest.raises(ValueError, match="contradicts other Bounds"):
        SISQO([x], [Bounds(x, lower=1.0), Bounds(x, upper=0.0)])
    with pytest.raises(ValueError, match="needs a lower or an upper limit"):
        Bounds(x)
    for params in (torch.nn.Linear(1, 1), [], x.to(torch.complex64)):
        with pytest.raises(TypeError, match="Bounds takes a real parameter"):
            Bounds(params, lower=0.0)
