"""No answer depends on the units of a parameter, the loss or a constraint. SciPy gives the answers, in plain units."""

from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

from sisqo_torch import SISQO, Bounds, Constraint, ConstraintWarning, SISQOGaussNewton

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
