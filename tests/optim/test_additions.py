"""What the defaults add to the paper's algorithm: each must do what it is there for."""

import pytest
import torch

from sisqo_torch import SISQO, Options, SISQOAdam
from tests.support import Regression, at_once, each_gradient_optimizer, each_jacobian, residual


def run(optimizer, loss, steps):
    reports = []
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        reports.append(optimizer.report)
    return reports


def linear(device, singular_values, n):
    m = len(singular_values)
    left, right = (torch.linalg.qr(torch.randn(size, m, dtype=torch.float64))[0] for size in (m, n))
    matrix = (left * singular_values @ right.T).to(device)
    x, target = torch.zeros(n, dtype=torch.float64, device=device, requires_grad=True), torch.randn(n).to(matrix)
    return x, lambda: matrix @ (x - target), lambda: (x - torch.randn(n).to(x)).square().sum() / 2


@each_gradient_optimizer
@each_jacobian
def test_the_scale_of_the_rows_changes_only_the_multipliers(device64, method, jacobian):
    def trained(scale):
        task = Regression(device64, torch.float64)
        optimizer = task.optimizer(method, fn=lambda net, x: scale * residual(net, x), jacobian=jacobian)
        run(optimizer, lambda: task.net(task.batches[0]).square().mean(), 8)
        return torch.nn.utils.parameters_to_vector(task.net.parameters()), scale * optimizer.multipliers

    scales = torch.tensor([[1e-6], [1.0], [1e6]], dtype=torch.float64, device=device64)
    torch.testing.assert_close(trained(scales), trained(torch.ones_like(scales)), rtol=1e-6, atol=1e-8)


@each_jacobian
def test_the_trust_radius_tames_a_normal_step_that_would_diverge(device64, jacobian):
    """Newton's method on arctan diverges from beyond 1.39."""
    x = torch.tensor([8.0, 0.0], dtype=torch.float64, device=device64, requires_grad=True)
    optimizer = SISQO([x], lambda: x[0].atan(), jacobian=jacobian, lipschitz=0.0, jacobian_lipschitz=0.0)
    reports = run(optimizer, lambda: x[1] ** 2, 20)
    assert reports[0].damping > 1e-3
    assert x[0].abs() < 1e-10


@each_gradient_optimizer
def test_the_correction_keeps_a_moving_point_much_nearer_a_sphere(device64, method):
    def violation(correction):
        torch.manual_seed(0)
        x = torch.eye(5, dtype=torch.float64, device=device64)[0].requires_grad_()
        optimizer = method([x], lambda: x @ x - 1, lr=0.01, options=at_once(correction=correction, jacobian_reuse=1))
        reports = run(optimizer, lambda: x @ torch.randn(5).to(x), 20)
        assert any(report.corrected for report in reports) == correction
        return max(report.violation for report in reports)

    assert violation(True) < violation(False) / 100


@pytest.mark.parametrize(("jacobian", "damping"), [("dense", 0.0), ("matrix_free", 0.6**2)])
def test_a_correction_that_needs_a_solve_is_damped_by_the_change_in_the_jacobian(device64, jacobian, damping):
    """A tangent of length 0.3 to the unit circle adds 0.09 to c, and changes J = 2x by 0.6."""
    x = torch.tensor([1.0, 0.0], dtype=torch.float64, device=device64, requires_grad=True)
    options = at_once(row_scaling=False, local_curvature=False)
    known = {"lipschitz": 0.0, "jacobian_lipschitz": 0.0}
    run(SISQO([x], lambda: x @ x - 1, lr=0.3, jacobian=jacobian, options=options, **known), lambda: -x[1], 1)
    assert x.tolist() == pytest.approx([1 - 2 * 0.09 / (4 + damping), 0.3], abs=1e-4)


@pytest.mark.parametrize(
    ("rows", "options", "route"),
    [(40, Options(), "dense"), (40, Options(memory_budget=10_000), "matrix_free"), (600, Options(), "matrix_free")],
)
def test_auto_chooses_by_size_and_memory(device64, rows, options, route):
    x, constraint, loss = linear(device64, torch.ones(rows, dtype=torch.float64), rows + 20)
    assert {report.jacobian for report in run(SISQO([x], constraint, lr=0.1, options=options), loss, 3)} == {route}


def test_auto_turns_dense_when_the_solves_prove_costly(device64):
    x, constraint, loss = linear(device64, torch.logspace(0, -4, 80, dtype=torch.float64), 100)
    reports = run(SISQO([x], constraint, lr=0.1, options=Options(jacobian_reuse=2)), loss, 22)
    assert (reports[0].jacobian, reports[-1].jacobian) == ("matrix_free", "dense")


def test_auto_does_not_form_a_large_jacobian_row_by_row_while_the_solves_are_fast(device):
    weight = torch.nn.Parameter(torch.randn(256, 96, device=device) / 96**0.5)
    optimizer = SISQOAdam([weight], lambda: weight.square().sum(1) - 1, lr=1e-3, options=at_once())
    assert {report.jacobian for report in run(optimizer, weight.sum, 20)} == {"matrix_free"}
    assert (weight.norm(dim=1) - 1).abs().max() < 1e-3


def test_auto_forms_a_large_jacobian_at_once_if_it_comes_in_factors(device):
    net = torch.nn.Sequential(torch.nn.Linear(96, 256), torch.nn.Tanh(), torch.nn.Linear(256, 1)).to(device)
    points = torch.randn(256, 96, device=device)
    optimizer = SISQOAdam(net.parameters(), lambda: net(points), lr=1e-3)
    assert run(optimizer, net[0].weight.sum, 1)[0].jacobian == "dense"


def test_a_cached_jacobian_serves_several_steps_until_the_constraints_change(device64):
    x = torch.ones(12, dtype=torch.float64, device=device64, requires_grad=True)
    matrix = torch.randn(6, 12).to(x)
    optimizer = SISQO([x], lambda: matrix @ x, lr=0.1, options=Options(jacobian_reuse=5))
    ages = [report.jacobian_age for report in run(optimizer, lambda: (x - 1).square().sum(), 7)]
    assert ages == [0, 1, 2, 3, 4, 0, 1]
    matrix = torch.randn(6, 12).to(x)
    assert run(optimizer, lambda: (x - 1).square().sum(), 1)[0].jacobian_age == 0


@pytest.mark.parametrize(("bend", "ages"), [(0.0, [0, 1, 2, 3, 4, 5]), (5.0, [0] * 6)])
def test_a_cached_jacobian_is_dropped_after_a_step_that_it_mispredicts(bend, ages, device64):
    x = torch.zeros(8, dtype=torch.float64, device=device64, requires_grad=True)
    optimizer = SISQOAdam([x], lambda: torch.cat([x[:5], x[5:6] + bend * x[7:].square()]), lr=0.1, options=at_once())
    reports = run(optimizer, lambda: -x[7], 6)
    assert [report.jacobian_age for report in reports] == ages
    assert max(report.violation for report in reports) < 5e-3


def test_nystrom_cuts_the_iterations_where_the_spectrum_decays(device64):
    def late_iterations(preconditioner):
        torch.manual_seed(0)
        values = torch.logspace(0, -12, 100, dtype=torch.float64).clamp_min(1e-4)
        x, constraint, loss = linear(device64, values, 120)
        reports = run(SISQO([x], constraint, lr=0.1, jacobian="matrix_free", preconditioner=preconditioner), loss, 46)
        return reports[-1].preconditioner, sum(r.cg_iterations + r.minres_iterations for r in reports[-5:])

    (name, with_it), (_, without) = late_iterations("auto"), late_iterations(None)
    assert name == "nystrom" and with_it < without / 3


@pytest.mark.parametrize(("decades", "expected"), [(0.4, None), (6, "nystrom")])
def test_slow_solves_get_a_sketch_unless_the_spectrum_is_flat(decades, expected, device64):
    x, constraint, loss = linear(device64, torch.logspace(0, -decades, 60, dtype=torch.float64), 80)
    optimizer = SISQO([x], constraint, 0.1, jacobian="matrix_free", options=Options(kappa=1e-8, normal_tolerance=1e-8))
    reports = run(optimizer, loss, 16)
    assert max(report.cg_iterations + report.minres_iterations for report in reports[:-1]) > 24
    assert reports[-1].preconditioner == expected
