import numpy as np
import pytest
import torch
from scipy.integrate import odeint
from scipy.optimize import approx_fprime

from examples.inverse_problem import END, LAST_COUNT, NOISE, RATES, START, main, simulate


def test_the_truth_solves_the_lotka_volterra_equations():
    a, b, c, d = RATES
    grid = torch.linspace(0, END, 201, dtype=torch.float64)
    expected = odeint(lambda z, _: (z[0] * (a - b * z[1]), z[1] * (d * z[0] - c)), START, grid.numpy())
    np.testing.assert_allclose(simulate(grid).exp().numpy(), expected, rtol=1e-4)


def deviations_of_an_exact_fit():
    def logs(unknowns):
        a, b, c, d, *start = unknowns
        path = odeint(
            lambda z, _: (z[0] * (a - b * z[1]), z[1] * (d * z[0] - c)), start, np.linspace(0, LAST_COUNT, 401)
        )
        return np.log(path).ravel()

    jacobian = approx_fprime([*RATES, *START], logs, 1e-4)
    return NOISE * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))[:4]


def test_it_recovers_the_rates_and_gives_the_penalty_the_same_time(device, tmp_path, left_behind):
    sisqo, penalties, rates, deviations = main(["--weights=1", f"--device={device}", f"--output={tmp_path}"])
    assert sisqo.rates == pytest.approx(RATES, rel=0.06)
    assert sisqo.violation < 1e-3 < penalties[1].violation
    assert penalties[1].history[-1][0] == pytest.approx(sisqo.history[-1][0], rel=0.2)
    assert penalties[1].rate_error < penalties[1].history[0][1] / 2
    assert ((rates - torch.tensor(RATES)).abs() < 3 * deviations).all()
    np.testing.assert_allclose(deviations, deviations_of_an_exact_fit(), rtol=0.1)
    left_behind("inverse_problem", 1200)
