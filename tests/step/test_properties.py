"""Cauchy decrease and the paper's Lemmas 3 and 4, on random problems."""

import numpy as np
import pytest
import torch
from numpy.linalg import norm
from numpy.testing import assert_allclose

from sisqo_torch import SISQO, Options
from sisqo_torch.step import termination
from sisqo_torch.step.merit import merit_parameter
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.step_size import MeritModel
from sisqo_torch.step.tangential import tangential_step
from tests.step import reference
from tests.step.problems import Quadratic, array, positive_definite, subproblem
from tests.step.test_termination import GOOD

PRECONDITIONERS = {
    "none": lambda rng, gram: None,
    "good": lambda rng, gram: np.linalg.inv(gram),
    "poor": lambda rng, gram: positive_definite(rng, len(gram), 1e-3, 10.0),
}


def random_data(seed):
    rng = np.random.default_rng(seed)
    m = rng.integers(1, 6)
    n = m + rng.integers(1, 6)
    J = rng.normal(size=(m, n)) * 10 ** rng.uniform(-1, 1, (m, 1))
    c, g, y = (rng.normal(size=size) * 10 ** rng.uniform(-2, 1) for size in (m, n, m))
    return rng, J, c, g, y


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize(("limit", "mu"), [(1, 0.0), (50, 0.0), (1, 0.1), (50, 0.1)])
def test_the_normal_step_has_cauchy_decrease(preconditioner, limit, mu, device64):
    for seed in range(25):
        rng, J, c, g, y = random_data(seed)
        extended = np.hstack([J, mu**0.5 * np.eye(len(c))])
        inverse = PRECONDITIONERS[preconditioner](rng, extended @ extended.T)
        problem = subproblem(device64, J, c, g, y, mu=mu, gram_inverse=inverse, limit=limit)
        normal = normal_step(problem, Options.paper())
        v = array(normal.v)
        residual = c + J @ v + mu * array(normal.w)
        assert norm(c) - norm(residual) >= reference.cauchy_decrease(c, extended) - 1e-12 * norm(c)
        assert_allclose(np.linalg.pinv(J) @ J @ v, v, atol=1e-9 * norm(v))  # in the range of Jᵀ
        assert_allclose(array(normal.residual), residual, atol=1e-9 * norm(c))


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_lemma_3_a_passed_test_gives_12(preconditioner, device64):
    options, fired = Options.paper(), []
    for seed in range(30):
        rng, J, c, g, y = random_data(seed)
        H, before = positive_definite(rng, len(g), 0.1, 5.0), 10 ** rng.uniform(-2, 3)
        inverse = PRECONDITIONERS[preconditioner](rng, J @ J.T)
        problem = subproblem(device64, J, c, g, y, H=H, gram_inverse=inverse)
        normal = normal_step(problem, options)
        direction = tangential_step(problem, normal, termination.Tests(before, 1.0, np.inf, options))
        fired.append(direction.test)
        tau = before if direction.test == "TT1" else merit_parameter(before, direction.measures, options)
        v, d = array(normal.v), array(direction.vectors.d)
        assert 0 < tau <= (before if direction.test == "TT1" else 0.99 * before)
        required = reference.required_reduction(tau, c, J, H, v, d - v)
        assert reference.model_reduction(tau, g, c, J, d) >= required > 0
    assert set(fired) == {"TT1", "TT2"}


def test_lemma_4_the_step_size_interval():
    for seed in range(200):
        rng, J, c, g, _ = random_data(seed)
        d = -np.linalg.pinv(J) @ c * rng.uniform(0.5, 1.2) - 1e-3 * g
        tau, beta, K, theta = 10 ** rng.uniform([-4, -2, -2, -1], [0, 0, 2, 4])
        reduction, linear = abs(reference.model_reduction(tau, g, c, J, d)), c + J @ d
        xi = min(reduction / (tau * d @ d), 1.0) * rng.uniform(0.01, 1)
        options = Options.paper(theta=float(theta))
        gd = (norm(c) - norm(linear) - reduction) / tau
        measures = GOOD._replace(c_norm=norm(c), linear_norm=norm(linear), gu=gd, gv=0.0)
        alpha, least, most = MeritModel(tau, xi, beta, d @ d, c @ linear, measures, options).step_size(K, 1e-8)
        assert 0 < least <= alpha <= most <= 1
        assert least == pytest.approx(min(beta * xi * tau / K, 1))
        cap = min(least + theta * beta**2, 1)
        assert most <= cap * (1 + 1e-12)
        assert reference.phi(most, beta, K, reduction, c, J, d) <= 1e-12
        assert most == pytest.approx(cap) or reference.phi(1.001 * most, beta, K, reduction, c, J, d) > 0


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("seed", range(3))
def test_the_lemmas_hold_along_a_run(preconditioner, seed, device64):
    problem, beta, tau, xi = Quadratic(seed), (1.0, 0.5, 0.1)[seed], 5.0, 1.0
    x = torch.tensor(problem.start, device=device64, requires_grad=True)
    inverse = PRECONDITIONERS[preconditioner](problem.rng, problem.A @ problem.A.T)
    optimizer = SISQO(
        [x],
        problem.constraint(x),
        beta=beta,
        lipschitz=problem.L,
        jacobian_lipschitz=problem.Gamma,
        preconditioner=None if inverse is None else x.new_tensor(inverse).mv,
        options=Options.paper(merit_parameter=tau, theta=10.0),
    )
    for _ in range(10):
        old = array(x)
        g = problem.g(old)
        x.grad = x.new_tensor(g)
        optimizer.step()
        report, new = optimizer.report, array(x)
        assert report.test is not None
        assert 0 < report.merit_parameter <= tau and 0 < report.ratio_parameter <= xi
        tau, xi, alpha = report.merit_parameter, report.ratio_parameter, report.step_size
        assert report.min_step_size == pytest.approx(beta * xi * tau / (tau * problem.L + problem.Gamma))
        assert report.min_step_size <= alpha <= report.max_step_size <= report.min_step_size + 10 * beta**2
        # With exact gradients and true constants, φ(α) ≤ 0 promises this fall of the merit function.
        reduction = reference.model_reduction(tau, g, problem.c(old), problem.J(old), (new - old) / alpha)
        fall = tau * (problem.f(old) - problem.f(new)) + norm(problem.c(old)) - norm(problem.c(new))
        assert reduction > 0
        assert fall >= alpha * (1 - beta / 2) * reduction - 1e-12
