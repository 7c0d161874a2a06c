"""The optimal control example, against a dense solve of its problem."""

import numpy as np
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from examples.optimal_control import main

GRID, STEPS = 5, 10


def least_objective():
    """Eliminate the control, z = Aw, and solve the normal equations for the mean target."""
    line = (2 * np.eye(GRID) - np.eye(GRID, k=1) - np.eye(GRID, k=-1)) * (GRID + 1) ** 2
    A = np.kron(line, np.eye(GRID)) + np.kron(np.eye(GRID), line)
    axis = np.arange(1, GRID + 1) / (GRID + 1)
    target = np.add.outer(np.sin(4 * axis), np.cos(3 * axis)).ravel()
    state = np.linalg.solve(np.eye(GRID**2) + 1e-5 * A @ A, target)
    return (np.sum((state - target) ** 2) + 1e-5 * np.sum((A @ state) ** 2)) / 2


def test_both_forms_reach_the_optimum_and_leave_a_figure_and_logs(device64, tmp_path):
    results = []
    for name, flags in (("preconditioned", []), ("paper", ["--unpreconditioned"])):
        output = tmp_path / name
        result = main([f"--grid={GRID}", f"--steps={STEPS}", f"--device={device64}", f"--output={output}", *flags])
        assert result.feasibility <= 1e-6 and result.stationarity <= 1e-2
        assert result.objective == pytest.approx(least_objective(), rel=1e-4)
        assert imread(output / "optimal_control.png").std() > 0
        logged = EventAccumulator(str(output)).Reload().Scalars("sisqo/violation")
        assert [event.step for event in logged] == list(range(1, STEPS + 1))
        results.append(result)
    assert 10 * results[0].krylov_iterations < results[1].krylov_iterations


def test_an_empty_grid_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["--grid", "0"])
    assert "must be at least 1" in capsys.readouterr().err
