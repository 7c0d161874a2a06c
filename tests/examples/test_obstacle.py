import torch

from examples.obstacle import CONTACT, exact, main, obstacle


def test_the_reference_is_smooth_above_the_obstacle_and_zero_on_the_rim():
    points = torch.linspace(0, 1, 1001, dtype=torch.float64)[:, None] * torch.tensor([0.6, 0.8])
    height = exact(points)
    assert (height >= obstacle(points) - 1e-9).all() and height[-1].abs() < 1e-6 and height.diff(n=2).abs().max() < 1e-5


def test_it_finds_the_contact(device, tmp_path, left_behind):
    result = main(["--steps=500", f"--device={device}", f"--output={tmp_path}"])
    assert result.error < 0.05 and result.violation < 1e-4 and abs(result.farthest_contact - CONTACT) < 0.07
    left_behind("obstacle", 500, "sisqo/active_rows")
