import pytest
import torch

from benchmarks.robustness.problems import PROBLEMS, FirstOrder
from benchmarks.robustness.report import is_outdone, is_silent, settings
from benchmarks.robustness.runs import Outcome, run_with_peer


@pytest.mark.parametrize("problem", [p for p in PROBLEMS.values() if issubclass(p, FirstOrder)])
def test_the_reference_solves_the_equation(problem):
    task, t = problem(), torch.linspace(0.1, 0.9, 9, dtype=torch.float64)[:, None]
    slopes = (task.exact(t + 1e-5) - task.exact(t - 1e-5)) / (2e-5 * task.duration)
    field = task.field(task.exact(t), t.new_tensor(task.true_coefficients))
    torch.testing.assert_close(slopes, field, rtol=0, atol=1e-5)


def test_only_a_feasible_wrong_run_without_a_warning_counts_as_silent():
    endings = [(0.01, 0, ""), (0.01, 0, "said"), (0.07, 0, ""), (1, 0, ""), (1, 0, "said"), (1, 1, "")]
    assert [is_silent(Outcome(*ending)) for ending in endings] == [False, False, False, True, False, False]
    assert [is_outdone(Outcome(0.3, 0, "", peer)) for peer in (0.1, 0.2)] == [True, False]


def test_the_grid_is_whole_and_no_run_comes_twice():
    planned = settings(list(PROBLEMS))
    assert len(set(planned)) == len(planned) == 6 * 3 * 5 * 2 + 6 * 3


def test_a_run_that_is_not_right_is_compared_with_a_penalty():
    outcome = run_with_peer("Epidemic", 1e-2, "cosine", 5, 0)
    assert outcome.error > 0.05 and outcome.penalty_error > 0.05
