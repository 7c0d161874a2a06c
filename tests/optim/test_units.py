"""No answer depends on the units of a parameter, the loss or a constraint. SciPy gives the answers, in plain units."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize, nnls

from sisqo_torch import SISQO, Bounds, Constraint, SISQOGaussNewton

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class Problem(NamedTuple):
    start: list
    residuals: object
    equal: object = None
    below: object = None  # at most 0
    lower: float | None = None


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


TIMES = torch.linspace(0, 2, 12, dtype=torch.float64)
DESIGN = torch.stack([torch.ones_like(TIMES), TIMES - 1, (3 * TIMES).sin()], 1)
PROBLEMS = {
    "circle": Problem([1, 0.2], lambda x: x - vector(1.2, 1.6), lambda x: x.square().sum() - 1),
    "simplex": Problem([0.25] * 4, lambda x: x - vector(0.9, 0.5, -0.2, 0.1), lambda x: x.sum() - 1, lower=0.0),
    "from zero": Problem([0, 0, 0], lambda x: DESIGN @ x - TIMES.exp(), lambda x: x[0] + x[1] - 2 * x[2] - 1),
    "free from zero": Problem([0, 0, 0], lambda x: DESIGN @ x - TIMES.exp() + TIMES.exp().mean()),
    "decay": Problem(
        [1, 1, 0], lambda x: x[0] * (-x[1] * TIMES).exp() + x[2] - 2 / (1 + 3 * TIMES), lambda x: x[0] + x[2] - 2
    ),
    "slack": Problem(
        [2, 1, 0], lambda x: x[:2] - vector(0.5, 2), lambda x: torch.stack([x[0] * x[1] - x[2], x[2] - 3])
    ),
    "ball": Problem([0.1, 0, -0.2], lambda x: DESIGN @ x - TIMES.exp(), below=lambda x: x.square().sum() - 4),
}
STEPS = {"gauss_newton": 40, "lbfgs": 60, "no lr": 300}


def reference(problem):
    def plain(function, sign=1):
        return lambda x: sign * function(torch.from_numpy(x)).numpy()

    given = (("eq", problem.equal, 1), ("ineq", problem.below, -1))
    return minimize(
        plain(lambda x: problem.residuals(x).square().sum()),
        np.array(problem.start, dtype=float),
        method="SLSQP",
        bounds=[(problem.lower, None)] * len(problem.start),
        constraints=[{"type": kind, "fun": plain(fn, sign)} for kind, fn, sign in given if fn],
        options={"ftol": 1e-14},
    ).x


def solved(problem, method, seed):
    """Seed 0 has plain units, and the others draw each from 1e-8 to 1e8."""
    powers = np.random.default_rng(seed).uniform(-8, 8, len(problem.start) + 3) * bool(seed)
    units, of_loss, of_rows = torch.from_numpy(10**powers).split([len(problem.start), 1, 2])
    p = (vector(*problem.start) / units).requires_grad_()
    constraints = [] if problem.lower is None else [Bounds(p, problem.lower)]
    if problem.equal:
        constraints.append(lambda: (values := problem.equal(p * units)) * of_rows[: values.numel()])
    if problem.below:
        constraints.append(Constraint(lambda: problem.below(p * units) * of_rows[0], upper=0.0))

    def residuals():
        return problem.residuals(p * units) * of_loss.sqrt()

    def closure():
        optimizer.zero_grad()
        (loss := residuals().square().sum()).backward()
        return loss

    if method == "gauss_newton":
        optimizer = SISQOGaussNewton([p], constraints)
    else:
        optimizer = SISQO([p], constraints, hessian="lbfgs" if method == "lbfgs" else None)
    for _ in range(STEPS[method]):
        optimizer.step(residuals if method == "gauss_newton" else closure)
    return (p.detach() * units).numpy()


@pytest.mark.parametrize("method", STEPS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_answer_does_not_depend_on_the_units(name, method):
    problem = PROBLEMS[name]
    for seed in (1, 2):
        np.testing.assert_allclose(solved(problem, method, seed), reference(problem), atol=1e-4)


def minimized(x, constraints, loss, method, steps):
    optimizer = SISQO([x], constraints, hessian="lbfgs" if method == "lbfgs" else None)

    def closure():
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(steps):
        optimizer.step(closure)
    return x.detach().numpy().copy()


@pytest.mark.parametrize("method", ["lbfgs", "no lr"])
@pytest.mark.parametrize("seed", range(2))
def test_a_linear_program_ends_at_its_vertex_and_stays(seed, method):
    torch.manual_seed(seed)
    A, cost = torch.rand(4, 3).double() + 0.1, -torch.rand(3).double() - 0.1
    x = torch.full((3,), 0.1, dtype=torch.float64, requires_grad=True)
    found = minimized(x, [Constraint(lambda: A @ x, upper=1.0), Bounds(x, 0.0)], lambda: cost @ x, method, 150)
    np.testing.assert_allclose(found, linprog(cost, A, np.ones(4)).x, atol=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.01])
@pytest.mark.parametrize("method", ["gauss_newton", "lbfgs"])
def test_an_ordinary_regression_is_not_slowed_by_its_start(method, start):
    A, b = torch.randn(50, 15).double(), torch.randn(50).double()
    x = (start * torch.randn(15).double()).requires_grad_()
    positive = Constraint(lambda: 1 * x, lower=0.0)
    if method == "lbfgs":
        minimized(x, positive, lambda: (A @ x - b).square().sum(), method, 45)
    else:
        optimizer = SISQOGaussNewton([x], positive)
        for _ in range(45):
            optimizer.step(lambda: A @ x - b)
    np.testing.assert_allclose(x.detach(), nnls(A, b)[0], atol=1e-4)


@pytest.mark.parametrize("start", [-3.0, -8.0, -20.0])
def test_a_loss_that_falls_faster_than_the_violation_grows_does_not_lure_the_steps_away(start):
    def loss(x):
        return x[1] ** 2 - x[0] - (3 * x[0]).exp()

    x, worst = vector(start, 0).requires_grad_(), 0.0
    limit = Constraint(lambda: (2 * x).exp().sum(), upper=2.0)
    optimizer = SISQO([x], [limit, Bounds(x, -30, 30)], hessian="lbfgs")
    for _ in range(40):
        optimizer.step(lambda: (optimizer.zero_grad(), loss(x).backward()))
        worst = max(worst, optimizer.report.violation)
    second = torch.linspace(-2, 0, 20_001).double()
    boundary = torch.stack([(2 - (2 * second).exp()).log() / 2, second])
    assert worst < 2 and torch.allclose(x, boundary[:, loss(boundary).argmin()], atol=1e-3)
