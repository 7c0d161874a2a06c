import torch

from examples.heat_equation import equation, exact, main


def test_the_equation_holds_for_the_exact_solution_and_not_backwards_in_time():
    points = 2 * torch.rand(20, 2) - 1
    forwards = torch.vmap(lambda point: equation(lambda p: exact(p)[None], point))(points)
    backwards = torch.vmap(lambda point: equation(lambda p: exact(p * torch.tensor([1, -1]))[None], point))(points)
    assert forwards.abs().max() < 1e-5 and backwards.abs().max() > 0.1


def test_it_reconstructs_the_temperature(device, tmp_path, left_behind):
    result = main(["--steps=700", f"--device={device}", f"--output={tmp_path}"])
    assert result.error < 0.15 and result.violation < 1e-3
    left_behind("heat_equation", 700, "sisqo/violation/boundary")
