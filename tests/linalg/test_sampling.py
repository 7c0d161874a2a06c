import torch

from sisqo_torch.linalg.sampling import systematic_sample


def test_a_sample_has_its_size_and_an_unbiased_sum_of_squares(device):
    values, importance = torch.rand(200, device=device) + 0.5, torch.logspace(0, 3, 200, device=device)
    generator, sums = torch.Generator(device).manual_seed(0), []
    for _ in range(2000):
        chosen, weights = systematic_sample(importance, 60, generator)
        assert len(chosen) == 60 and (chosen.diff() >= 0).all() and chosen[-1] == 199
        sums.append((values[chosen] * weights).square().sum())
    assert abs(torch.stack(sums).mean() / values.square().sum() - 1) < 0.02
