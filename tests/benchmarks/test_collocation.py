import pytest
import torch

from benchmarks import collocation, networks
from benchmarks.training.tasks import sharp


@pytest.mark.parametrize("kind", [sharp.Solitons, sharp.Peak])
def test_the_exact_solution_meets_the_equation_and_the_constraints(kind):
    task = kind()
    points = torch.cat([task.sample(50), torch.tensor([[0.31, -0.18]])])
    assert task.residual(points).abs().max() > 1e-2
    task.predict = task.exact
    assert task.residual(points).abs().max() < 1e-9 and task.constraints().abs().max() < 1e-12


def test_the_commands_print_their_tables(capsys):
    collocation.main(["--tasks=Burgers", "--methods", "Collocation", "--seconds=0.3", "--seeds=1"])
    networks.main(["--networks=plain", "--seeds=1"])
    printed = capsys.readouterr().out
    assert "| Burgers | Collocation | 0.3 |" in printed and "| plain | 8,577 |" in printed
