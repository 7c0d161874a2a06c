"""The route between dense and bare products, against dense solves."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from sisqo_torch import Options, SISQOAdam
from sisqo_torch.jacobian.matrix_free import MatrixFree
from sisqo_torch.jacobian.products import Matrix
from sisqo_torch.jacobian.row_scaling import near_the_median
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.ridge import RowSample, ridge_iterates
from sisqo_torch.qp.sampled_subproblem import SampledSubproblem
from sisqo_torch.ranks import ALONE
from sisqo_torch.step import termination
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.tangential import tangential_step
from tests.step.problems import array, subproblem
from tests.support import at_once


def sample_of(matrix, stride):
    chosen = torch.arange(0, len(matrix), stride, device=matrix.device)
    weights = torch.full_like(chosen, stride, dtype=matrix.dtype).sqrt()
    rows = matrix[chosen] * weights[:, None]
    return RowSample(Matrix(rows), Gram.of(rows @ rows.T), chosen, weights, 0)


def smooth_rows(device, m=200, n=60):
    return (torch.linspace(0, 1, m).double()[:, None] * 8 * torch.randn(n) + torch.randn(n)).tanh().to(device) / n**0.5


def test_a_tenth_of_the_rows_precondition_a_smooth_matrix(device64):
    matrix, mu = smooth_rows(device64), 1e-4
    rhs = matrix.T @ torch.randn(200).to(matrix)
    exact = torch.linalg.solve(matrix.T @ matrix + mu * torch.eye(60).to(matrix), rhs)

    def errors(sample):
        iterates = ridge_iterates(matrix.mv, matrix.T.mv, rhs, mu, sample, ALONE)
        gaps = [next(iterates).x - exact for _ in range(10)]
        return [((matrix @ gap).square().sum() + mu * gap @ gap).item() for gap in gaps]

    helped, plain = errors(sample_of(matrix, 10)), errors(sample_of(0 * matrix, 10))
    above_rounding = [error for error in helped if error > 1e-18]
    assert helped[: len(above_rounding)] == sorted(above_rounding, reverse=True) and helped[-1] < 1e-3 * plain[-1]


@pytest.mark.parametrize("mu", [1.0, 1e-3])
@pytest.mark.parametrize("seed", range(3))
def test_tight_solves_give_the_dense_direction_and_its_measures(mu, seed, device64):
    rng, t = np.random.default_rng(seed), 0.6
    J, g, c, y = rng.normal(size=(12, 7)) / 3, rng.normal(size=7), rng.normal(size=12), rng.normal(size=12)
    data, solver, *_ = subproblem(device64, J, c, g, y, t=t, mu=mu, reduces=True)
    sample = sample_of(torch.from_numpy(J).to(device64), 2)
    problem = SampledSubproblem(data, solver._replace(sample=sample, normal_tolerance=1e-9, kappa=1e-9), mu)
    normal = normal_step(problem, Options())
    direction = tangential_step(problem, normal, termination.Tests(0.1, 1.0, np.inf, Options(kappa=1e-9)))

    wide, gradient = np.hstack([J, mu**0.5 * np.eye(12)]), np.append(g, np.zeros(12))
    inverse = np.linalg.pinv(wide)
    v, u = -inverse @ c, -t * (gradient - inverse @ wide @ gradient)
    assert direction.test is not None
    assert_allclose(array(direction.vectors.d), (v + u)[:7], atol=1e-6)
    assert_allclose(array(direction.vectors.predicted), c + J @ (v + u)[:7], atol=1e-6)
    assert_allclose(y + array(direction.vectors.delta), -inverse.T @ gradient, atol=1e-5)
    assert_allclose(array(direction.vectors.Jt_delta), J.T @ array(direction.vectors.delta), atol=1e-6)
    m = direction.measures
    assert_allclose([m.uu, m.gu, m.gv, m.v_norm**2], [u @ u, gradient @ u, gradient @ v, v @ v], atol=1e-6)


def fit(device, rows, **arguments):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)).to(device)
    x = torch.linspace(-2, 2, rows, device=device)[:, None]
    optimizer = SISQOAdam(net.parameters(), lambda: net(x) - (2 * x).sin(), lr=1e-3, options=at_once(), **arguments)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 120)
    for _ in range(120):
        optimizer.zero_grad()
        (net(x[::50]) - (2 * x[::50]).sin()).square().mean().backward()
        optimizer.step()
        schedule.step()
    return optimizer.report


@pytest.mark.parametrize(("rows", "jacobian"), [(2500, "auto"), (300, "matrix_free")])
def test_it_is_chosen_and_beats_bare_products(rows, jacobian, device):
    sampled = fit(device, rows, jacobian=jacobian)
    assert (sampled.jacobian, sampled.preconditioner) == ("matrix_free", "sampled_rows")
    assert sampled.violation < fit(device, rows, jacobian=jacobian, preconditioner=None).violation / 3


def test_its_correction_keeps_a_wandering_network_nearer_its_values(device64, monkeypatch):
    monkeypatch.setattr(MatrixFree, "is_slow", True)
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)).to(device64, torch.float64)
    x = torch.linspace(-2, 2, 300, dtype=torch.float64, device=device64)[:, None]
    start = net(x).detach()

    def drift(correction):
        torch.manual_seed(0)
        moved = copy.deepcopy(net)
        settings = {"lr": 1e-2, "jacobian": "matrix_free", "options": at_once(correction=correction)}
        optimizer = SISQOAdam(moved.parameters(), lambda: moved(x) - start, **settings)
        violations = []
        for _ in range(30):
            for parameter in moved.parameters():
                parameter.grad = torch.randn_like(parameter)
            optimizer.step()
            violations.append(optimizer.report.violation)
        assert optimizer.report.preconditioner == "sampled_rows"
        return np.median(violations)  # it moves tenfold from one step to the next

    assert drift(True) < drift(False) / 5


@pytest.mark.parametrize(("inputs", "preconditioner"), [(1, "sampled_rows"), (400, None)])
def test_only_rows_that_overlap_are_sampled_before_the_solves_prove_slow(inputs, preconditioner, device):
    net, x = nn.Linear(inputs, 1).to(device), torch.randn(40, inputs, device=device)
    optimizer = SISQOAdam(net.parameters(), lambda: net(x) - 1, jacobian="matrix_free")
    for _ in range(4):
        net.weight.grad = torch.ones_like(net.weight)
        optimizer.step()
    assert optimizer.report.preconditioner == preconditioner


@pytest.mark.parametrize(("factor", "lead"), [(1e-6, 1.0), (1.0, 1.0), (4.0, 4.0), (1e6, 10.0)])
def test_a_few_long_rows_keep_a_limited_lead_over_the_many(factor, lead, device):
    norms = torch.tensor([0.3] * 9 + [0.3 * factor] * 2, device=device)
    here = SimpleNamespace(ranks=ALONE, row_count=11)
    lengths = norms * near_the_median(norms, 1 / norms, here)
    assert_allclose(array(lengths / lengths[0]), [1.0] * 9 + [lead] * 2, rtol=1e-5)
    assert lengths.square().mean().item() == pytest.approx(1)
