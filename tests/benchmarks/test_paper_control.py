"""The control problems against their differential equations and against dense linear algebra."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from benchmarks.paper.problems import discretization, sine
from benchmarks.paper.problems.control import BoundaryControl, DistributedControl

JACOBIANS = {
    DistributedControl: discretization.distributed_jacobian,
    BoundaryControl: discretization.boundary_jacobian,
}
both = pytest.mark.parametrize("kind", JACOBIANS)


def dense_jacobian(problem):
    return torch.tensor(JACOBIANS[type(problem)](problem.grid).toarray())


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_dimensions_are_the_papers():
    assert DistributedControl().dimensions == (19602, 9801)
    assert BoundaryControl().dimensions == (10593, 10197)


def test_distributed_constraint_is_poissons_equation():
    problem, axis = DistributedControl(), discretization.axis(99)
    h, w = problem.mesh_width, np.outer(np.sin(np.pi * axis), np.sin(2 * np.pi * axis)).ravel()
    x = torch.tensor(np.concatenate([w, h * 5 * np.pi**2 * w]))
    assert problem.feasibility(x) < 0.02


def test_boundary_constraint_is_the_neumann_problem():
    problem, axis, ones = BoundaryControl(), discretization.axis(99), np.ones(99)
    h, profile = problem.mesh_width, np.exp(axis)  # w = exp(x₁) solves -Δw + w = 0.
    w = [np.repeat(profile, 99), ones, math.e * ones, profile, profile]
    c = problem.constraint(torch.tensor(np.concatenate([*w, -h * ones, h * math.e * ones, 0 * ones, 0 * ones])))
    assert c[: 99**2].abs().max() < 1e-4
    assert c[99**2 :].abs().max() < 0.02


@both
def test_every_route_to_a_jacobian_product_agrees_with_the_sparse_matrix(kind):
    problem = kind(5)
    jacobian, x = dense_jacobian(problem), problem.start.clone().requires_grad_()
    v, w = random(len(x)), random(len(jacobian)).requires_grad_()
    (adjoint,) = torch.autograd.grad(problem.constraint(x), x, w, create_graph=True)
    assert_close(adjoint, w @ jacobian)
    assert_close(torch.autograd.grad(adjoint, w, v)[0], jacobian @ v)
    assert_close(torch.func.jacrev(problem.constraint)(v), jacobian)
    assert_close(torch.func.jvp(problem.constraint, (v,), (v,))[1], jacobian @ v)
    assert_close(problem.constraint(torch.eye(len(x), dtype=torch.float64)), jacobian.T)


@both
def test_gradient_and_hessian_are_those_of_the_objective(kind):
    problem = kind(4, noise=10.0)
    x = random(len(problem.start))
    assert_close(problem.gradient(x), torch.func.grad(problem.objective)(x))
    assert_close(problem.hessian.diag(), torch.func.jacrev(torch.func.grad(problem.objective))(x))


@both
def test_the_nine_stochastic_gradients_average_to_the_gradient(kind):
    problem, generator = kind(4, noise=10.0), torch.Generator().manual_seed(0)
    draws = torch.stack([problem.draw_gradient(generator)(problem.start) for _ in range(100)]).unique(dim=0)
    assert len(draws) == 9
    assert_close(draws.mean(0), problem.gradient(problem.start))


@both
def test_stationarity_matches_dense_least_squares(kind):
    problem = kind(6, noise=0.1)
    x, jacobian = random(len(problem.start)), dense_jacobian(problem)
    gradient = problem.gradient(x)
    residual = gradient - torch.linalg.pinv(jacobian) @ jacobian @ gradient
    assert problem.stationarity(x) == pytest.approx(residual.abs().max().item(), rel=1e-9)


@pytest.mark.parametrize("dense_limit", [0, 100], ids=["fft", "dense basis"])
@pytest.mark.parametrize("grid", [7, 10])
def test_preconditioner_matches_a_dense_solve(grid, dense_limit, monkeypatch):
    monkeypatch.setattr(sine, "DENSE_LIMIT", dense_limit)
    monkeypatch.setattr(sine, "BLOCK_ROWS", 4)
    problem, w = DistributedControl(grid), random(grid**2)
    jacobian = dense_jacobian(problem)
    expected = torch.linalg.solve(jacobian / problem.hessian @ jacobian.T, w)
    assert_close(problem.preconditioner()(w), expected, rtol=1e-9, atol=1e-16)
    assert torch.equal(w, random(grid**2))


def test_two_million_variables_are_solved_by_preconditioned_projection():
    problem = DistributedControl(1023, noise=0.01)
    x = (problem.start - problem.gradient(problem.start) / problem.hessian).requires_grad_()
    preconditioner = problem.preconditioner()
    for _ in range(2):  # The second removes the rounding error of the first.
        c = problem.constraint(x)
        x = x - torch.autograd.grad(c, x, preconditioner(c.detach()))[0] / problem.hessian
    assert problem.feasibility(x) < 1e-7
    assert problem.stationarity(x) < 1e-6
