"""Whole iterations against the dense transcription of the paper."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from sisqo_torch import SISQO, Options
from sisqo_torch.step import termination
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.tangential import tangential_step
from tests.step.problems import Quadratic, array, positive_definite, subproblem
from tests.step.reference import Reference

STEPS = 6
CLOSE = {"rtol": 1e-6, "atol": 1e-7}
SETTINGS = {
    "identity": {},
    "learning rate": {"rates": (0.4, 0.4)},
    "diagonal": {"kind": "diagonal"},
    "callable": {"kind": "callable", "rates": (0.7, 0.7)},
    "groups": {"rates": (1.0, 0.3)},
    "groups and diagonal": {"kind": "diagonal", "rates": (0.5, 0.9)},
    "small beta": {"beta": 0.3},
    "narrow interval": {"beta": 0.2, "theta": 0.5},
    "tight kappa": {"kappa": 1e-3},
    "dense": {"jacobian": "dense"},
}


def hessian_of(kind, problem, device):
    """The argument for `SISQO`, and the matrix that it stands for."""
    if kind == "identity":
        return None, np.eye(problem.n)
    if kind == "diagonal":
        diagonal = problem.rng.uniform(0.5, 2, problem.n)
        return torch.as_tensor(diagonal, device=device), np.diag(diagonal)
    matrix = positive_definite(problem.rng, problem.n)
    return torch.as_tensor(matrix, device=device).mv, matrix


def compare(device, seed, tau, kind="identity", rates=(1, 1), beta=1.0, theta=1e4, kappa=0.1, jacobian="auto"):
    """Run both side by side, and return the tests that fired."""
    problem = Quadratic(seed, n=12, m=4)
    if seed % 2:  # from the minimum of f, the way to feasibility is uphill, which calls for TT2
        problem.start = np.linalg.solve(problem.Q, -problem.q)
    pieces = [piece.clone().requires_grad_() for piece in torch.tensor(problem.start, device=device).chunk(2)]
    hessian, H = hessian_of(kind, problem, device)
    H = H / np.repeat(rates, problem.n // 2)
    reference = Reference(problem.start, np.zeros(problem.m), H, problem.L, problem.Gamma, beta, kappa, theta, tau)
    optimizer = SISQO(
        [{"params": [piece], "lr": rate} for piece, rate in zip(pieces, rates, strict=True)],
        problem.constraint(*pieces),
        beta=beta,
        hessian=hessian,
        lipschitz=problem.L,
        jacobian_lipschitz=problem.Gamma,
        jacobian=jacobian,
        options=Options.paper(kappa=kappa, merit_parameter=tau, theta=theta),
    )
    fired = set()
    for _ in range(STEPS):
        x = reference.x
        g, c = problem.g(x, noise=0.1), problem.c(x)
        expected = reference.step(g, c, problem.J(x))
        for piece, part in zip(pieces, np.split(g, 2), strict=True):
            piece.grad = piece.new_tensor(part)
        optimizer.step()
        report = optimizer.report
        assert (report.outcome, report.test) == ("accepted", expected.test)
        assert (report.cg_iterations, report.minres_iterations) == (expected.cg_iterations, expected.minres_iterations)
        assert_allclose([report.merit_parameter, report.ratio_parameter], [reference.tau, reference.xi], rtol=1e-6)
        assert_allclose([report.step_size, report.min_step_size], [expected.alpha, expected.alpha_min], rtol=1e-6)
        assert_allclose(report.violation, abs(c).max(), **CLOSE)
        assert_allclose(array(torch.cat(pieces)), reference.x, **CLOSE)
        assert_allclose(array(optimizer.multipliers), reference.y, **CLOSE)
        fired.add(report.test)
    return fired


@pytest.mark.parametrize("setting", SETTINGS)
def test_the_optimizer_follows_the_transcription(setting, device64):
    fired = [compare(device64, seed, tau, **SETTINGS[setting]) for seed, tau in enumerate([0.1, 30.0, 3.0])]
    assert set().union(*fired) == {"TT1", "TT2"}


@pytest.mark.parametrize("kind", ["identity", "diagonal", "callable"])
def test_v_u_and_delta_follow_the_transcription(kind, device64):
    fired, options = set(), Options.paper()
    for seed, tau in enumerate([0.1, 3.0, 30.0]):
        problem = Quadratic(seed, n=12, m=4)
        H = hessian_of(kind, problem, device64)[1]
        reference = Reference(problem.start, np.zeros(problem.m), H, problem.L, problem.Gamma, tau=tau)
        for _ in range(STEPS):
            g, c, J = problem.g(reference.x, noise=0.1), problem.c(reference.x), problem.J(reference.x)
            sub = subproblem(device64, J, c, g, reference.y, H=None if kind == "identity" else H)
            normal = normal_step(sub, options)
            direction = tangential_step(sub, normal, termination.Tests(reference.tau, 1.0, reference.previous, options))
            expected = reference.step(g, c, J)
            assert direction.test == expected.test
            assert_allclose(array(normal.v), expected.v, **CLOSE)
            assert_allclose(array(direction.vectors.d - normal.v), expected.u, **CLOSE)
            assert_allclose(array(direction.vectors.delta), expected.delta, **CLOSE)
            assert_allclose(array(direction.vectors.linearized), c + J @ (expected.v + expected.u), **CLOSE)
            fired.add(direction.test)
    assert fired == {"TT1", "TT2"}


def test_a_step_computed_by_hand(device64):
    """From x = 0 with c = x₁ − 1, g = (4, 2), H = I and τ = 1: v = (1, 0), u = (0, −2) and δ = −5.

    gᵀd = 0 and q = 4, so Δl = 1 and (12) asks for 0.5: TT1 passes. ξ falls to Δl/‖d‖² = 1/5, and with L = 2,
    α_suff = α_min = α_φ = 1/10.
    """
    x = torch.zeros(2, dtype=torch.float64, device=device64, requires_grad=True)
    options = Options.paper(kappa=1e-9, merit_parameter=1.0)
    optimizer = SISQO([x], lambda: x[0] - 1, lipschitz=2.0, jacobian_lipschitz=0.0, options=options)
    x.grad = x.new_tensor([4.0, 2.0])
    optimizer.step()
    report = optimizer.report
    assert (report.test, report.violation, report.merit_parameter) == ("TT1", 1.0, 1.0)
    assert (report.ratio_parameter, report.step_size) == pytest.approx((0.2, 0.1))
    assert x.tolist() == pytest.approx([0.1, -0.2])
    assert optimizer.multipliers.item() == pytest.approx(-5)


def test_a_step_computed_by_hand_that_lowers_tau(device64):
    """The same with g = (8, 2): gᵀd = 4, so Δl = −3 and only TT2 passes. τ = (8/9)/(4 + 4) = 1/9.

    Then Δl = 5/9 and ξ_trial = 1, so ξ stays, and α = ξτ/(τL) = 1/2.
    """
    x = torch.zeros(2, dtype=torch.float64, device=device64, requires_grad=True)
    options = Options.paper(kappa=1e-9, merit_parameter=1.0)
    optimizer = SISQO([x], lambda: x[0] - 1, lipschitz=2.0, jacobian_lipschitz=0.0, options=options)
    x.grad = x.new_tensor([8.0, 2.0])
    optimizer.step()
    report = optimizer.report
    assert report.test == "TT2"
    assert (report.merit_parameter, report.ratio_parameter, report.step_size) == pytest.approx((1 / 9, 1, 0.5))
    assert x.tolist() == pytest.approx([0.5, -1])
    assert optimizer.multipliers.item() == pytest.approx(-9)
