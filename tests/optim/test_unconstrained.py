"""Without constraints, SISQO is SGD and SISQOAdam is AdamW."""

import pytest
import torch

from sisqo_torch import SISQO, SISQOAdam
from tests.support import Regression, each_gradient_optimizer

REFERENCES = {SISQO: torch.optim.SGD, SISQOAdam: torch.optim.AdamW}
SCHEDULES = {
    "constant": lambda o: torch.optim.lr_scheduler.LambdaLR(o, lambda k: 1.0),
    "warm-up from zero": lambda o: torch.optim.lr_scheduler.LambdaLR(o, lambda k: min(k / 4, 1)),
    "cosine through zero": lambda o: torch.optim.lr_scheduler.CosineAnnealingLR(o, 4),
    "one group at zero": lambda o: torch.optim.lr_scheduler.LambdaLR(o, [lambda k: k % 2, lambda k: 1.0]),
}


def build(method, groups, constraints=()):
    if method in REFERENCES:
        return method(groups, constraints, lr=0.05)
    return method(groups, lr=0.05, weight_decay=0.0)


@each_gradient_optimizer
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("empty", [[], {}, lambda: torch.zeros(0)], ids=["list", "dict", "no rows"])
def test_it_follows_torch(empty, schedule, method, device64):
    def run(method):
        problem = Regression(device64, torch.float64)
        adam = method in (SISQOAdam, torch.optim.AdamW)
        extra = {"betas": (0.7, 0.9), "eps": 1e-3, "weight_decay": 0.1} if adam else {}
        groups = [{"params": problem.net[0].parameters(), "lr": 0.01, **extra}, {"params": problem.net[2].parameters()}]
        optimizer = build(method, groups, empty)
        scheduler, path = SCHEDULES[schedule](optimizer), []
        for index in range(10):
            path.append(problem.train(optimizer, 1, index))
            scheduler.step()
        return torch.stack(path)

    torch.testing.assert_close(run(method), run(REFERENCES[method]), rtol=1e-10, atol=1e-12)


@each_gradient_optimizer
def test_a_group_added_later_follows_torch(method, device64):
    def run(method):
        problem = Regression(device64, torch.float64)
        optimizer = build(method, problem.net[2].parameters())
        problem.train(optimizer, 3)
        optimizer.add_param_group({"params": problem.net[0].parameters(), "lr": 0.02})
        return problem.train(optimizer, 3)

    torch.testing.assert_close(run(method), run(REFERENCES[method]), rtol=1e-10, atol=1e-12)


@each_gradient_optimizer
def test_complex_parameters_follow_torch_and_a_missing_gradient_counts_as_zero(method, device64):
    def run(method, missing):
        z = torch.tensor([1 + 2j, -1j], dtype=torch.complex128, device=device64, requires_grad=True)
        optimizer = build(method, [z])
        for index in range(5):
            z.grad = missing(z) if index == 2 else z.detach() ** 2
            optimizer.step()
        return z

    torch.testing.assert_close(run(method, lambda z: None), run(REFERENCES[method], torch.zeros_like))
