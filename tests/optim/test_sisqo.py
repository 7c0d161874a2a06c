"""`SISQO` reaches known solutions, and has a defined outcome where the paper's assumptions fail."""

import dataclasses
import math

import numpy as np
import pytest
import scipy.optimize
import torch

from sisqo_torch import SISQO, ConstraintWarning, Options
from tests.step.problems import Quadratic, array


@pytest.fixture(params=[Options.paper(), Options()], ids=["paper", "defaults"])
def options(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def leaf(request, device):
    """Makes a parameter from its values."""
    if device.type == "mps" and request.param == torch.float64:
        pytest.skip("MPS has no float64")
    return lambda values: torch.tensor(values, dtype=request.param, device=device, requires_grad=True)


def train(optimizer, loss, steps, until=lambda: False):
    def closure():
        optimizer.zero_grad()
        loss().backward()

    reports = []
    while len(reports) < steps and not until():
        optimizer.step(closure)
        reports.append(report := optimizer.report)
        assert all(map(math.isfinite, (report.step_size, report.lipschitz, report.jacobian_lipschitz)))
        assert report.merit_parameter > 0 and report.ratio_parameter > 0
    return reports


def distance(x, expected):
    return np.abs(array(x) - expected).max()


def accuracy(x):
    return 1e-3 if x.dtype == torch.float32 else 1e-6


def objective(problem, x):
    Q, q = x.new_tensor(problem.Q), x.new_tensor(problem.q)
    return lambda: x @ Q @ x / 2 + q @ x


@pytest.mark.parametrize(
    "settings",
    [
        {"lr": 0.5},
        {"lipschitz": 2.0, "jacobian_lipschitz": 0.1},
        {"lipschitz": "estimate"},
        {"hessian": "lbfgs", "lipschitz": "estimate"},
        {"hessian": "lbfgs"},
        {"hessian": "exact"},
        {"hessian": "diagonal", "lipschitz": 2.0},
    ],
    ids=lambda settings: "-".join(f"{name}={value}" for name, value in settings.items()),
)
def test_it_reaches_scipys_solution(settings, options, leaf):
    problem = Quadratic(0, n=6, m=2, bend=0.2)
    assert problem.Gamma <= 0.1
    equality = {"type": "eq", "fun": problem.c, "jac": problem.J}
    best = scipy.optimize.minimize(problem.f, problem.start, jac=problem.g, constraints=equality, tol=1e-15).x
    x = leaf(problem.start)
    Q = x.new_tensor(problem.Q)
    hessian = {"exact": Q.mv, "diagonal": Q.diag(), "lbfgs": "lbfgs", None: None}[settings.get("hessian")]
    optimizer = SISQO([x], problem.constraint(x), options=options, **settings | {"hessian": hessian})
    train(optimizer, objective(problem, x), 150, until=lambda: distance(x, best) < accuracy(x))
    assert distance(x, best) < accuracy(x)


def test_it_finds_the_lowest_point_of_a_circle_with_its_multiplier_and_stays(options, leaf):
    x = leaf([0.5, -2.0])
    optimizer = SISQO([x], lambda: x @ x - 2, options=dataclasses.replace(options, merit_parameter=1.0))
    train(optimizer, x.sum, 60)
    assert distance(x, [-1, -1]) < accuracy(x)
    assert optimizer.multipliers.item() == pytest.approx(0.5, abs=10 * accuracy(x))


def test_lbfgs_solves_an_ill_conditioned_problem_that_the_identity_does_not(leaf):
    """Defaults only: the paper's step size answers to the largest curvature, whatever the direction."""
    weights, errors = np.logspace(0, 3, 5), {}
    best = 1 / weights / (1 / weights).sum()
    for hessian in ("lbfgs", None):
        x = leaf([1.0] * 5)
        optimizer = SISQO([x], lambda x=x: x.sum() - 1, lr=1.0, hessian=hessian, lipschitz="estimate")
        train(optimizer, lambda x=x: x.new_tensor(weights) @ x**2 / 2, 40, until=lambda x=x: distance(x, best) < 1e-3)
        errors[hessian] = distance(x, best)
    assert errors["lbfgs"] < 1e-3 < errors[None]


@pytest.mark.parametrize(("lipschitz", "expected"), [(7.0, 7.0), (None, 2.0), ("estimate", 3.0)])
def test_where_the_lipschitz_constant_comes_from(lipschitz, expected, options, leaf):
    """The loss has curvature 3 in every direction, and H = I/lr states 2."""
    x = leaf([1.0, 2.0, -1.0])
    optimizer = SISQO([x], lambda: x.sum() - 2, lr=0.5, lipschitz=lipschitz, options=options)
    (report,) = train(optimizer, lambda: 1.5 * x @ x, 1)
    assert report.lipschitz == pytest.approx(expected, rel=1e-2)


def test_without_constraints_a_step_is_sgds(options, leaf):
    x = leaf([1.0, -2.0])
    train(SISQO([x], [], lr=0.1, options=options), lambda: x @ x, 3)
    assert x.tolist() == pytest.approx([0.8**3, -2 * 0.8**3], rel=1e-5)


def test_a_parameter_without_a_gradient_still_moves(options, leaf):
    """The run goes on past the solution, until the multiplier underflows in float32."""
    x, free = leaf([0.0]), leaf([5.0])
    train(SISQO([x, free], lambda: x - free, options=options), lambda: ((x - 1) ** 2).sum() / 2, 35)
    assert free.grad is None
    assert distance(free, 1.0) < accuracy(x)


@pytest.mark.parametrize("slope", [0.0, 3.0], ids=["no gradient", "balanced gradient"])
def test_a_start_that_is_already_optimal(slope, options, leaf):
    x = leaf([1.0, 1.0])
    optimizer = SISQO([x], lambda: x.sum() - 2, options=options)
    reports = train(optimizer, lambda: slope * x.sum(), 5)
    assert distance(x, 1.0) < 1e-5
    assert optimizer.multipliers.item() == pytest.approx(-slope, abs=1e-4)
    assert not any(report.fallback for report in reports)
    assert all(report.lipschitz < 10 for report in reports)  # H states 1
    assert reports[-1].outcome == "stationary"
    assert reports[-1].merit_parameter == options.merit_parameter


def test_no_test_met_at_the_iteration_limit(options, leaf):
    problem, options = Quadratic(0, n=12, m=6), dataclasses.replace(options, kappa=1e-5, max_krylov_iterations=2)
    x = leaf(problem.start)
    optimizer = SISQO([x], problem.constraint(x), 0.5, jacobian="matrix_free", preconditioner=None, options=options)
    with pytest.warns(ConstraintWarning, match="iteration limit"):
        reports = train(optimizer, objective(problem, x), 25)
    first = reports[0]
    assert (first.outcome, first.test, first.fallback, first.minres_iterations) == ("iteration_limit", None, True, 2)
    assert (first.merit_parameter, first.ratio_parameter) == (options.merit_parameter, options.ratio_parameter)
    assert x.isfinite().all()
    assert reports[-1].violation < 0.5 * first.violation


@pytest.mark.parametrize("form", ["diagonal", "callable"])
@pytest.mark.parametrize("diagonal", [[0.0] * 3, [-1.0] * 3, [1.0, -2.0, 1.0]], ids=["zero", "negative", "indefinite"])
def test_too_little_curvature_is_reported_and_repaired(diagonal, form, options, leaf):
    x = leaf([0.5, 2.0, -1.0])
    diagonal = x.new_tensor(diagonal)
    hessian = diagonal if form == "diagonal" else diagonal.mul
    optimizer = SISQO([x], lambda: x[0] - 1, hessian=hessian, lipschitz=1.0, options=options)
    reports = train(optimizer, lambda: x @ x / 2, 60, until=lambda: distance(x, [1, 0, 0]) < 1e-3)
    assert (reports[0].outcome, reports[0].fallback) == ("low_curvature", True)
    assert reports[0].hessian_shift > -diagonal.min()
    assert distance(x, [1, 0, 0]) < 1e-3


def test_curvature_is_only_needed_on_the_null_space(options, leaf):
    x = leaf([0.5, 2.0, -1.0])
    optimizer = SISQO([x], lambda: x[0] - 1, hessian=x.new_tensor([-1.0, 1.0, 1.0]), lipschitz=1.0, options=options)
    reports = train(optimizer, lambda: x @ x / 2, 30, until=lambda: distance(x, [1, 0, 0]) < 1e-3)
    assert (reports[0].outcome, reports[0].hessian_shift) == ("accepted", 0)
    assert distance(x, [1, 0, 0]) < 1e-3


@pytest.mark.parametrize("form", ["identity", "diagonal", "callable", "lbfgs"])
def test_a_group_at_zero_stays_put_and_the_rest_make_up_for_it(form, options, leaf):
    x, held = leaf([3.0, -1.0]), leaf([0.3])
    before, diagonal = held.detach().clone(), x.new_tensor([1.0, 1.5, 2.0])
    hessian = {"identity": None, "diagonal": diagonal, "callable": diagonal.mul, "lbfgs": "lbfgs"}[form]
    groups = [{"params": [x]}, {"params": [held], "lr": 0.0}]
    optimizer = SISQO(groups, lambda: x.sum() + held - 1, hessian=hessian, options=options)
    train(optimizer, lambda: (x @ x + held @ held) / 2, 40, until=lambda: distance(x, 0.35) < accuracy(x))
    assert torch.equal(held, before)
    assert distance(x, 0.35) < accuracy(x)


@pytest.mark.parametrize("hessian", [None, "lbfgs"])
def test_all_groups_at_zero_pause_the_run(hessian, options, leaf):
    x = leaf([3.0, -1.0])
    optimizer = SISQO([x], lambda: x.sum() - 1, lr=0.0, hessian=hessian, options=options)
    (report,) = train(optimizer, lambda: x @ x / 2, 1)
    assert (report.outcome, report.fallback, report.step_size, report.violation) == ("paused", False, 0, 1)
    assert x.tolist() == [3, -1]
    optimizer.param_groups[0]["lr"] = 1.0
    train(optimizer, lambda: x @ x / 2, 20, until=lambda: distance(x, 0.5) < 1e-3)
    assert distance(x, 0.5) < 1e-3
