"""The CUTEst problems against S2MPJ (Gratton and Toint), as shipped in optiprofiler, and against known optima."""

import numpy as np
import pytest
import scipy.optimize
import torch
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from torch.testing import assert_close

from benchmarks.paper.problems.cutest import CUTEST, CutestProblem


@pytest.mark.parametrize("name", [name for name in CUTEST if name != "LCH"])
@pytest.mark.parametrize("extra", [0, 6])
def test_matches_s2mpj(name, extra):
    size = CUTEST[name].quick_size + extra
    problem, oracle = CutestProblem(name, size), s2mpj_load(name, size)
    rng = np.random.default_rng(0)

    def check(actual, expected):
        np.testing.assert_allclose(actual.numpy(), expected, rtol=1e-9, atol=1e-10)

    check(problem.start, oracle.x0)
    for point in (oracle.x0, oracle.x0 + 0.1 * rng.normal(size=oracle.n), rng.uniform(-0.5, 0.5, oracle.n)):
        x = torch.tensor(point)
        check(problem.objective(x), oracle.fun(point))
        check(problem.gradient(x), oracle.grad(point))
        check(problem.constraint(x), oracle.ceq(point))
        check(problem.jacobian(x), oracle.jceq(point))


@pytest.mark.parametrize(("size", "optimum"), [(10, -3.7565286), (100, -4.2887306)])
def test_lch_reaches_its_known_optimum(size, optimum):
    problem = CutestProblem("LCH", size)
    scale = torch.tensor([1, 1, 0.05], dtype=torch.float64).repeat(size)  # The displacements are stiff.
    is_amplitude = scale == 1

    def energy(point):
        z = torch.tensor(point, requires_grad=True)
        x = z * scale
        # Normalizing by the problem's own constraint leaves an unconstrained problem that still tests it.
        value = problem.objective(torch.where(is_amplitude, x / (problem.constraint(x) + 1).sqrt(), x))
        return value.item(), torch.autograd.grad(value, z)[0].numpy()

    # The start has a mirror symmetry, and a method that keeps it ends at a saddle point 0.03 higher.
    start = (problem.start / scale).numpy() + 1e-3 * np.random.default_rng(0).normal(size=3 * size)
    options = {"ftol": 1e-15, "gtol": 1e-8}
    result = scipy.optimize.minimize(energy, start, jac=True, method="L-BFGS-B", options=options)
    assert problem.feasibility(problem.start) < 1e-14
    # A constraint error of 2e-6 in the published solution would account for the 1.1e-5 between the two at N = 100.
    assert result.fun == pytest.approx(optimum, abs=2e-5)


@pytest.mark.parametrize("name", CUTEST)
def test_default_size_is_at_the_small_end_of_the_papers_range(name):
    assert 500 <= sum(CutestProblem(name).dimensions) <= 510


@pytest.mark.parametrize("name", CUTEST)
def test_a_batch_equals_its_points(name):
    problem = CutestProblem(name, CUTEST[name].quick_size)
    points = torch.rand(6, len(problem.start), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for function in (problem.objective, problem.gradient, problem.constraint):
        assert_close(function(points.view(2, 3, -1)).flatten(0, 1), torch.stack([function(x) for x in points]))


def test_noise_has_the_stated_norm_and_is_fixed_within_a_draw():
    problem, generator = CutestProblem("LUKVLE7", noise=0.1), torch.Generator().manual_seed(0)
    x, draw = problem.start, problem.draw_gradient(generator)
    error = draw(x) - problem.gradient(x)
    assert error.norm() == pytest.approx(0.1, rel=0.15)
    assert_close(draw(2 * x) - problem.gradient(2 * x), error)
    assert not torch.equal(problem.draw_gradient(generator)(x), draw(x))


def test_stationarity_is_the_gradient_tangent_to_the_spheres():
    problem = CutestProblem("ELEC", 6)
    points, gradient = problem.start.view(6, 3), problem.gradient(problem.start).view(6, 3)
    tangent = gradient - points * (points * gradient).sum(-1, keepdim=True)
    assert problem.stationarity(problem.start) == pytest.approx(tangent.abs().max().item())


@pytest.mark.parametrize(("name", "size"), [("ELEC", 1), ("LUKVLE3", 11), ("LUKVLE6", 10), ("LUKVLE13", 12)])
def test_rejects_sizes_that_do_not_fit_the_pattern(name, size):
    with pytest.raises(ValueError, match="size must be"):
        CutestProblem(name, size)
