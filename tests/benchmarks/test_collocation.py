import pytest
import torch

from benchmarks.training.tasks import sharp


@pytest.mark.parametrize("kind", [sharp.Solitons, sharp.Peak, sharp.Front])
def test_the_exact_solution_meets_the_equation_and_the_constraints(kind):
    task = kind()
    points = torch.cat([task.sample(50), torch.tensor([[0.31, -0.18]])])
    assert task.residual(points).abs().max() > 1e-2
    task.predict = task.exact
    assert task.residual(points).abs().max() < 1e-9 and task.constraints().abs().max() < 1e-12
