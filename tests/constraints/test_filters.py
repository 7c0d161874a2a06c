"""The variance that a move adds to an estimate, against its closed form."""

import pytest
import torch

from sisqo_torch.constraints.filters import Mean, Sample, ValueFilter

BATCH, ROWS, LONG, SHORT = 50, 64, 2e-2, 1e-4


def variance_per_move_after(lengths, change_on_a_batch):
    """The median over independent rows, each of which truly moves by these lengths."""
    torch.manual_seed(0)
    zero, size = torch.zeros(ROWS), torch.tensor(float(BATCH))
    weight, no_jacobian = zero + size, torch.zeros(ROWS, 0)
    values = ValueFilter.started(Mean(zero, zero + 1e-3, weight, size, no_jacobian))
    for length in lengths:
        move = zero + length
        sample = Sample(weight, weight * values.value, weight * change_on_a_batch(move), zero, no_jacobian)
        values = values.updated(sample, size, move)
    return values.variance_per_move.median().item()


def test_a_rate_keeps_its_variance_per_move_when_steps_get_too_short_to_flip_an_example():
    """The flips are Poisson, so the variance of a change is the move over the batch's size."""

    def flipped(move):
        return torch.poisson(BATCH * move) / BATCH

    assert variance_per_move_after([LONG] * 200, flipped) == pytest.approx(1 / BATCH, rel=0.2)
    assert variance_per_move_after([LONG] * 200 + [SHORT] * 400, flipped) > 0.8 / BATCH


@pytest.mark.parametrize("length", [LONG, SHORT])
def test_that_of_a_smooth_mean_shrinks_with_the_steps(length):
    variance = variance_per_move_after([LONG] * 200 + [length] * 400, lambda move: move * (1 + torch.randn(ROWS) / 2))
    assert variance == pytest.approx(length / 4, rel=0.2)
