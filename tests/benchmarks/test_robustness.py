import pytest
import torch

from benchmarks.robustness.__main__ import main, settings
from benchmarks.robustness.problems import PROBLEMS, FirstOrder
from benchmarks.robustness.report import counts
from benchmarks.robustness.runs import Outcome


@pytest.mark.parametrize("problem", [p for p in PROBLEMS.values() if issubclass(p, FirstOrder)])
def test_the_reference_solves_the_equation(problem):
    task, t = problem(), torch.linspace(0.1, 0.9, 9, dtype=torch.float64)[:, None]
    slopes = (task.exact(t + 1e-5) - task.exact(t - 1e-5)) / (2e-5 * task.duration)
    field = task.field(task.exact(t), t.new_tensor(task.true_coefficients))
    torch.testing.assert_close(slopes, field, rtol=0, atol=1e-5)


def test_only_a_feasible_wrong_run_without_a_warning_counts_as_silent():
    endings = [(0.01, 0, ""), (0.01, 0, "said"), (0.07, 0, ""), (1, 0, ""), (1, 0, "said"), (1, 1, "")]
    assert counts([Outcome(*ending) for ending in endings]) == [6, 2, 1, 3, 1, 0]
    assert [counts([Outcome(0.3, 0, "", peer)])[-1] for peer in (0.1, 0.2)] == [1, 0]


def test_the_grid_is_whole_and_no_run_comes_twice():
    planned = settings(list(PROBLEMS), [500, 1500], 0)
    assert len(set(planned)) == len(planned) == 6 * 3 * 5 * 2 + 6 * 3 * 2


def test_a_short_run_writes_a_report(tmp_path):
    main(["--problems", "Epidemic", "--steps", "5", "--workers", "0", "--output", str(tmp_path)])
    assert "| 5 | all | 15 |" in (tmp_path / "report.md").read_text(encoding="utf-8")
