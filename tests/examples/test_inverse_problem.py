import numpy as np
import pytest
import torch
from scipy.integrate import odeint

from examples.inverse_problem import END, RATES, START, main, simulate


def test_the_truth_solves_the_lotka_volterra_equations():
    a, b, c, d = RATES
    grid = torch.linspace(0, END, 201, dtype=torch.float64)
    expected = odeint(lambda z, _: (z[0] * (a - b * z[1]), z[1] * (d * z[0] - c)), START, grid.numpy())
    np.testing.assert_allclose(simulate(grid).exp().numpy(), expected, rtol=1e-4)


def test_it_recovers_the_rates_and_gives_the_penalty_the_same_time(device, tmp_path, left_behind):
    sisqo, penalties = main(["--weights=1", f"--device={device}", f"--output={tmp_path}"])
    assert sisqo.rates == pytest.approx(RATES, rel=0.06)
    assert sisqo.violation < 1e-3 < penalties[1].violation
    assert penalties[1].history[-1][0] == pytest.approx(sisqo.history[-1][0], rel=0.2)
    assert penalties[1].rate_error < penalties[1].history[0][1] / 2
    left_behind("inverse_problem", 1200)
