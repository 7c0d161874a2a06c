import math

import torch

from examples.burgers import exact, main, residual


def test_the_reference_solves_the_equation_from_its_start():
    points = torch.rand(30, 2, dtype=torch.float64) * torch.tensor([2, 0.95]) + torch.tensor([-1, 0.05])
    assert residual(exact, points).abs().max() < 1e-6 < 0.1 < residual(lambda p: -exact(p), points).abs().max()
    torch.testing.assert_close(exact(points * torch.tensor([1, 0])), -(math.pi * points[:, 0]).sin())


def test_it_resolves_the_shock(device64, tmp_path, left_behind):
    result = main(["--steps=90", f"--device={device64}", f"--output={tmp_path}"])
    assert result.error < 5e-3 and result.violation < 1e-3
    left_behind("burgers", 90)
