"""Limits and bounds on convex quadratic programs, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import optimize

from sisqo_torch import SISQO, Bounds, Constraint, Options, SISQOAdam, SISQOGaussNewton, kkt_error

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class Program:
    """Minimize ½‖Rx − target‖² under one- and two-sided rows, an equality and bounds, all met by a random point."""

    def __init__(self, seed, device="cpu", n=8, m=10, degenerate=False):
        rng = np.random.default_rng(seed)
        self.R, self.A = np.eye(n) + 0.4 * rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(m, n))
        self.A *= 10 ** rng.uniform(-1, 1, (m, 1))
        inside, self.target = rng.normal(size=n), 3 * rng.normal(size=n)
        self.lower, self.upper = self.around(self.A @ inside, np.linalg.norm(self.A, axis=1), rng)
        self.low, self.high = self.around(inside, 2.0, rng)
        self.lower[0] = self.upper[0] = self.A[0] @ inside
        self.solution, self.y, self.z = self.by_scipy(inside)
        if degenerate:  # the active rows twice, a row that touches with no force, and one that sums two active ones
            active, touching = self.A[self.y != 0] * np.sign(self.y[self.y != 0, None]), rng.normal(size=(1, n))
            more = np.vstack([active, touching, active[:2].sum(0, keepdims=True)])
            self.A, self.upper = np.vstack([self.A, more]), np.append(self.upper, more @ self.solution)
            self.lower = np.append(self.lower, np.full(len(more), -np.inf))
        self.x = torch.tensor(3 * rng.normal(size=n), device=device, requires_grad=True)
        R, A, target = (self.x.new_tensor(array) for array in (self.R, self.A, self.target))
        self.residuals, self.hessian = lambda: R @ self.x - target, lambda v: R.T @ (R @ v)
        rows = Constraint(lambda x: A @ x, self.x, lower=self.lower, upper=self.upper)
        self.constraints = [rows, Bounds(self.x, self.low, self.high)]

    @staticmethod
    def around(values, width, rng):
        sides = [values + sign * width * rng.uniform(0.05, 0.5, len(values)) for sign in (-1, 1)]
        return [
            np.where(rng.random(len(values)) < 0.3, s * np.inf, side) for s, side in zip((-1, 1), sides, strict=True)
        ]

    def by_scipy(self, start):
        """SLSQP, with the bounds as rows so that it gives their multipliers."""
        rows, m = np.vstack([self.A, np.eye(len(start))]), len(self.A)
        sides = np.vstack([np.eye(len(rows))[1:], -np.eye(len(rows))[1:]])
        limits = np.concatenate([self.lower[1:], self.low, -self.upper[1:], -self.high])
        sides, limits = sides[np.isfinite(limits)], limits[np.isfinite(limits)]
        found = optimize.minimize(
            lambda x: np.square(self.R @ x - self.target).sum() / 2,
            start,
            jac=lambda x: self.R.T @ (self.R @ x - self.target),
            method="SLSQP",
            constraints=[
                {"type": "eq", "fun": lambda x: rows[:1] @ x - self.lower[0], "jac": lambda x: rows[:1]},
                {"type": "ineq", "fun": lambda x: sides @ rows @ x - limits, "jac": lambda x: sides @ rows},
            ],
            options={"ftol": 1e-13, "maxiter": 500},
        )
        duals = -found.multipliers[1:] @ sides
        duals[0] = -found.multipliers[0]
        return found.x, duals[:m], duals[m:]

    def loss(self):
        self.x.grad = None
        (loss := self.residuals().square().sum() / 2).backward()
        return loss

    def solve(self, setting):
        method, steps, arguments = SETTINGS[setting]
        arguments = arguments | ({"hessian": self.hessian} if setting == "Newton" else {})
        optimizer = method([self.x], self.constraints, **arguments)
        for _ in range(steps):
            optimizer.step(self.residuals if method is SISQOGaussNewton else self.loss)
            x = self.x.detach().cpu().numpy()
            assert (self.low <= x).all() and (x <= self.high).all()
        return x, *(z.cpu().numpy() for z in optimizer.multipliers), optimizer.report


SETTINGS = {
    "dense": (SISQO, 60, {"lr": 0.4, "jacobian": "dense"}),
    "matrix-free": (SISQO, 80, {"lr": 0.4, "jacobian": "matrix_free"}),
    "L-BFGS": (SISQO, 30, {"hessian": "lbfgs", "lipschitz": "estimate"}),
    "Newton": (SISQO, 25, {}),
    "paper": (SISQO, 80, {"lr": 0.4, "options": Options.paper(kappa=1e-3, normal_tolerance=1e-3)}),
    "Gauss-Newton": (SISQOGaussNewton, 50, {}),
    "Adam": (SISQOAdam, 300, {"lr": 0.05, "betas": (0.5, 0.999), "options": Options(gentle_start_steps=0)}),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_solution_and_its_multipliers_are_scipys(setting, seed, device64):
    program = Program(seed, device64)
    x, y, z, report = program.solve(setting)
    for found, expected in ((x, program.solution), (y, program.y), (z, program.z)):
        np.testing.assert_allclose(found, expected, atol=1e-4, rtol=1e-4)
    assert (report.active_rows, report.active_bounds) == ((program.y[1:] != 0).sum(), (program.z != 0).sum())
    assert report.violation < 1e-7


@pytest.mark.parametrize("seed", range(3, 5))
@pytest.mark.parametrize("setting", SETTINGS)
def test_a_degenerate_program_ends_at_a_kkt_point(setting, seed, device64):
    program = Program(seed, device64, degenerate=True)
    x, y, z, _ = program.solve(setting)
    np.testing.assert_allclose(x, program.solution, atol=1e-4)
    np.testing.assert_allclose(program.R.T @ (program.R @ x - program.target) + y @ program.A + z, 0, atol=1e-3)
    gaps = program.A @ x - np.where(y > 0, program.upper, program.lower)
    assert np.abs(gaps[y != 0]).max() < 1e-4


@pytest.mark.parametrize("seed", [2, 3, 4, 13])
def test_gauss_newtons_multipliers_on_dependent_rows_stay_right_after_it_has_converged(seed, device64):
    program = Program(seed, device64, degenerate=True)
    optimizer = SISQOGaussNewton([program.x], program.constraints)
    for step in range(65):
        optimizer.step(program.residuals)
        x, y, z = (vector.detach().cpu().numpy() for vector in (program.x, *optimizer.multipliers))
        stationarity = program.R.T @ (program.R @ x - program.target) + y @ program.A + z
        assert step < 35 or np.abs(stationarity).max() < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_kkt_error_is_the_length_of_the_projected_gradient(seed):
    program = Program(seed, degenerate=seed % 2 == 1)
    program.x.data = torch.tensor(program.solution)
    program.loss()
    assert max(kkt_error([program.x], program.constraints)) < 1e-5

    program = Program(seed)
    other, gradient = program.solution, np.random.default_rng(seed).normal(size=8)
    program.x.data, program.x.grad = torch.tensor(other), torch.tensor(gradient)
    program.R, program.target = np.eye(8), other - gradient
    expected = np.abs(program.by_scipy(other)[0] - other).max()
    assert kkt_error([program.x], program.constraints)[1] == pytest.approx(expected, abs=1e-6) and expected > 1e-3
