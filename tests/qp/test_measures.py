"""What the termination tests read off MINRES's residual, against dense values on the extended problem."""

import numpy as np
import pytest
import torch
from numpy.linalg import norm
from numpy.testing import assert_allclose

from sisqo_torch import Options
from sisqo_torch.step import termination
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.tangential import tangential_step
from tests.step.problems import array, positive_definite, subproblem

N, M, T = 7, 4, 0.6
DAMPINGS = [(0.0, M), (0.3, M), (0.3, 2), (1e-3, 1)]  # μ and the rank of J


class Extended:
    """J̃ = [J, √μ I], H̃ = diag(H, I/t) and g̃ = (g, 0), beside the package's subproblem and its normal step."""

    def __init__(self, device, mu, rank, general=False, preconditioned=False, seed=0, reduces=False):
        rng = np.random.default_rng(seed)
        J = rng.normal(size=(M, rank)) @ rng.normal(size=(rank, N)) / 2
        g, self.c, self.y = rng.normal(size=N), rng.normal(size=M), rng.normal(size=M)
        H = positive_definite(rng, N) if general else None
        inverse = positive_definite(rng, M) if preconditioned else None
        self.problem = subproblem(device, J, self.c, g, self.y, H=H, t=T, mu=mu, gram_inverse=inverse, reduces=reduces)
        self.normal = normal_step(self.problem, Options())
        self.size, self.root = N + (M if mu else 0), mu**0.5
        self.J, self.g = np.hstack([J, self.root * np.eye(M)])[:, : self.size], self.join(g, np.zeros(M))
        self.H = np.eye(self.size) / T
        if general:
            self.H[:N, :N] = H
        self.v = self.join(array(self.normal.v), self.root * array(self.normal.w))

    def join(self, head, extra):
        return np.concatenate([head, extra])[: self.size]

    def measures(self, u, delta):
        c, J, H, g, v = self.c, self.J, self.H, self.g, self.v
        return {
            "c_norm": norm(c),
            "normal_norm": norm(c + J @ v),
            "linear_norm": norm(c + J @ (v + u)),
            "v_norm": norm(v),
            "uu": u @ u,
            "uHu": u @ H @ u,
            "vHu": v @ H @ u,
            "vHv": v @ H @ v,
            "gu": g @ u,
            "gv": g @ v,
            "dHd": (v + u) @ H @ (v + u),
            "r_norm": norm(J @ u),
            "kkt_norm": norm(np.concatenate([g + J.T @ (self.y + delta), c])),
        }


def check(system, z, expected):
    residual = system.rhs - system.apply(z)[0]
    measures = system.interpret(system.ranks.read(*system.measure(z, residual)))
    assert {name: getattr(measures, name) for name in expected} == pytest.approx(expected, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize(("mu", "rank"), DAMPINGS)
@pytest.mark.parametrize(("general", "shift"), [(False, 0.0), (True, 0.0), (True, 0.7)])
def test_the_full_system_at_any_iterate(mu, rank, general, shift, device64):
    e = Extended(device64, mu, rank, general)
    e.H[:N, :N] += shift * np.eye(N)
    z = torch.randn(N + M, dtype=torch.float64, device=device64)
    u, delta = np.split(array(z), [N])
    top = e.g + e.H @ e.v + e.J.T @ e.y
    extra = -T * (top[N:] + e.root * delta[: e.size - N])  # their rows of (10) hold exactly
    u, top = e.join(u, extra), np.append(top[:N], e.root * T * top[N:])
    rho = e.H @ (u + e.v) + e.J.T @ (e.y + delta) + e.g
    residuals = {"rho_norm": norm(rho), "residual_max": abs(np.append(rho, e.J @ u)).max(), "rhs_max": abs(top).max()}
    check(e.problem.system(e.normal, shift), z, e.measures(u, delta) | residuals)


@pytest.mark.parametrize(("mu", "rank"), DAMPINGS)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_reduced_system_at_any_iterate(mu, rank, preconditioned, device64):
    e = Extended(device64, mu, rank, preconditioned=preconditioned, reduces=True)
    delta = torch.randn(M, dtype=torch.float64, device=device64)
    u = -T * (e.g + e.J.T @ (e.y + array(delta)))
    check(e.problem.system(e.normal, 0.0), delta, e.measures(u, array(delta)) | {"rho_norm": 0.0})


@pytest.mark.parametrize(("mu", "rank"), DAMPINGS)
@pytest.mark.parametrize("fast_solves", [False, True])
def test_a_tight_solve_passes_a_test_and_gives_the_dense_direction(mu, rank, fast_solves, device64):
    for seed in range(5):
        e = Extended(device64, mu, rank, seed=seed, reduces=fast_solves)
        tests = termination.Tests(0.1, 1.0, np.inf, Options(kappa=1e-10))
        direction = tangential_step(e.problem, e.normal, tests)
        matrix = np.block([[e.H, e.J.T], [e.J, np.zeros((M, M))]])
        u = np.linalg.solve(matrix, -np.append(e.g + e.H @ e.v + e.J.T @ e.y, np.zeros(M)))[: e.size]
        d = e.v + u
        assert direction.test is not None
        assert_allclose(array(direction.vectors.d), d[:N], atol=1e-6)
        assert_allclose(array(direction.vectors.predicted), e.c + e.J[:, :N] @ d[:N], atol=1e-6)
        assert_allclose(array(direction.vectors.linearized), e.c + e.J @ d, atol=1e-6)
