"""The filter on a mean, for many independent rows at once."""

import pytest
import torch

from sisqo_torch.constraints.filters import Mean, Sample, ValueFilter

ROWS, FIRST, NOISE = 2000, 8, 0.5


@pytest.mark.parametrize("move", [0.0, 0.1])
def test_it_follows_a_known_move_without_lag_and_reports_the_error_of_a_plain_mean(move):
    one, steps = torch.ones(ROWS), 200
    first = Mean(NOISE * torch.randn(ROWS) / FIRST**0.5, one * NOISE**2 / FIRST, FIRST * one, one[0], one)
    values = ValueFilter.started(first)
    for step in range(1, steps + 1):
        sample = Sample(one, step * move + NOISE * torch.randn(ROWS), move * one, one, one)
        values = values.updated(sample, one[0], move * one)
    errors, least = values.value - steps * move, NOISE / (FIRST + steps) ** 0.5
    assert errors.mean().abs() < 0.1 * least
    assert [errors.std().item(), values.variance.mean().sqrt().item()] == pytest.approx([least, least], rel=0.1)
