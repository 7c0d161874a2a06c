import copy
import math
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit

from benchmarks.uncertainty import Oscillator, by_exact_solution, by_network
from sisqo_torch import Bounds, Collocation, Constraint, ConstraintWarning, Options, SISQOGaussNewton
from tests.support import assert_identical, mlp

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def double():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def fitted(params, closure, constraints=(), steps=60, **arguments):
    optimizer = SISQOGaussNewton(params, constraints, **arguments)
    for _ in range(steps):
        optimizer.step(closure)
    return optimizer


class Line:
    def __init__(self, size=4, device="cpu"):
        self.a, self.y = torch.randn(30, size).to(device), torch.randn(30).to(device)
        self.x = torch.ones(size, device=device, requires_grad=True)

    def __call__(self):
        return self.a @ self.x - self.y

    def expected(self, rows):
        """The upper block of the KKT matrix's inverse, times the unbiased estimate of the noise's variance."""
        kkt = torch.cat([torch.cat([self.a.T @ self.a, rows.T], 1), torch.cat([rows, 0 * rows @ rows.T], 1)])
        size = len(self.x)
        return torch.linalg.inv(kkt)[:size, :size] * self().detach().square().sum() / (30 - size + len(rows))


@pytest.mark.parametrize("count", [0, 1, 3])
def test_linear_constraints_give_the_closed_form_even_when_repeated(count, device64):
    line, rows = Line(5, device64), torch.randn(count, 5).to(device64)
    optimizer = fitted([line.x], line, [lambda: rows @ line.x - 1, lambda: 1e3 * (rows @ line.x - 1)] * bool(count))
    expected = line.expected(rows)
    torch.testing.assert_close(optimizer.covariance(line, line.x), expected)
    variance = line().square().sum().item() / (25 + count)
    torch.testing.assert_close(optimizer.covariance(line, line.x, noise=2.0), expected * 4 / variance)


@pytest.mark.parametrize("seed", range(4))
def test_a_curve_matches_scipy_in_any_units_and_order(seed):
    torch.manual_seed(seed)
    t, units = torch.linspace(0, 3, 40), 10 ** (16 * torch.rand(3) - 8)
    y = 2 * (-1.5 * t).exp() + 0.5 + 0.03 * torch.randn(40)
    a, k, b = ((value / unit).requires_grad_() for value, unit in zip((1.5, 1.0, 0.3), units, strict=True))

    def misfit():
        return a * units[0] * (-k * units[1] * t).exp() + b * units[2] - y

    expected = torch.tensor(curve_fit(lambda t, a, k, b: a * np.exp(-k * t) + b, t.numpy(), y.numpy(), (2, 1, 0.5))[1])
    found = fitted([a, k, b], misfit).covariance(misfit, b, k) * units[[2, 1]].outer(units[[2, 1]])
    torch.testing.assert_close(found, expected[[2, 1]][:, [2, 1]], rtol=1e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_the_data_do_not_determine_is_infinite_and_the_rest_is_right(dtype):
    line, x = Line(2), torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=dtype, requires_grad=True)

    def misfit():
        return line.a.to(dtype) @ torch.stack([x[0] * x[1], x[2]]) - line.y.to(dtype)

    variances = fitted([x], misfit).covariance(misfit, x).diagonal().tolist()
    line.x.data = torch.stack([x[0] * x[1], x[2]]).detach().double()
    expected = line.expected(torch.zeros(0, 2))[1, 1].item()
    assert variances == pytest.approx([math.inf, math.inf, expected, math.inf], rel=1e-3)


def test_a_coefficient_that_a_network_can_stand_in_for_is_infinite():
    net, slope, x = mlp(width=24), torch.tensor(0.5, requires_grad=True), 2 * torch.rand(128, 2) - 1
    y = x[:, :1].sin() + 0.1 * torch.randn(len(x), 1)

    def misfit():
        return net(x) + slope * x[:, :1] - y

    assert fitted([*net.parameters(), slope], misfit, steps=15).covariance(misfit, slope).item() == math.inf


@pytest.mark.parametrize("as_row", [False, True])
def test_an_entry_at_a_bound_is_named_and_held(as_row):
    line, lower = Line(3), torch.tensor([-9.0, 2.0, -9.0])
    limit = Constraint(lambda: line.x, lower=lower) if as_row else Bounds(line.x, lower=lower)
    optimizer = fitted([("rates", line.x)], line, limit)
    with pytest.warns(ConstraintWarning, match="At a bound: entry 1 of parameter 'rates'"):
        found = optimizer.covariance(line, line.x)
    assert found[1].isnan().all()
    torch.testing.assert_close(found[::2, ::2], line.expected(torch.eye(3)[1:2])[::2, ::2])


def test_only_the_active_limits_count():
    line, rows = Line(), torch.randn(2, 4)
    optimizer = fitted([line.x], line, Constraint(lambda: rows @ line.x, lower=torch.tensor([5.0, -100.0])))
    torch.testing.assert_close(optimizer.covariance(line, line.x), line.expected(rows[:1]))


def test_a_fit_that_has_not_converged_warns_and_an_exact_one_does_not():
    line = Line()
    with pytest.warns(ConstraintWarning, match="not converged"):
        SISQOGaussNewton([line.x]).covariance(line, line.x)
    line.y = line.a @ torch.randn(4)
    assert fitted([line.x], line).covariance(line, line.x).abs().max() < 1e-25


@pytest.mark.parametrize("redraws", [False, True])
def test_a_network_under_an_equation_gives_the_exact_solutions_deviations(redraws):
    problem = Oscillator(redraws)
    torch.testing.assert_close(by_network(problem).deviations, by_exact_solution(problem).deviations, rtol=0.02, atol=0)


def test_it_changes_nothing():
    warnings.filterwarnings("ignore", "The fit has not converged")
    ends = []
    for asks in (False, True):
        torch.manual_seed(0)
        problem = Oscillator(redraws=True)
        optimizer = problem.optimizer()
        for _ in range(3):
            if asks:
                optimizer.covariance(problem.misfit, problem.coefficients, noise=0.1)
            optimizer.step(problem.misfit)
        ends.append(copy.deepcopy([problem.coefficients, optimizer.state_dict(), torch.get_rng_state()]))
    assert_identical(*ends)


def test_bad_input_is_named():
    line = Line()
    optimizer = fitted([line.x], line)
    for call, error, message in [
        (lambda: optimizer.covariance(line), ValueError, "Invalid params"),
        (lambda: optimizer.covariance(line, line.x[:2]), ValueError, "A slice"),
        (lambda: optimizer.covariance(line, line.x, noise=0), ValueError, "Invalid noise"),
        (lambda: optimizer.covariance(Collocation(abs, torch.rand), line.x), TypeError, "a Collocation"),
        (lambda: optimizer.covariance(lambda: line()[:4], line.x), ValueError, "noise=..."),
        (lambda: optimizer.covariance(lambda: line() / 0, line.x), ValueError, "not finite"),
        (
            lambda: fitted([line.x], line, steps=0, options=Options(memory_budget=100)).covariance(line, line.x),
            ValueError,
            "memory_budget",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
