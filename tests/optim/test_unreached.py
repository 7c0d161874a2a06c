"""Parameters that no constraint reaches are no part of `SISQOAdam`'s solves, and take AdamW's steps."""

import copy

import pytest
import torch
from torch import nn

from sisqo_torch import Bounds, Constraint, SISQOAdam
from tests.support import Regression, assert_identical, at_once, each_optimizer, residual


def gradients(tensors, step):
    generator = torch.Generator().manual_seed(step)
    for tensor in tensors:
        tensor.grad = torch.randn(tensor.shape, generator=generator, dtype=tensor.dtype).to(tensor.device)


@pytest.mark.parametrize("through_func", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_they_follow_adamw_and_leave_the_others_steps_alone(dtype, through_func, device64):
    def run(beside):
        torch.manual_seed(0)
        net, free = (
            nn.Linear(3, 2).double().to(device64),
            torch.ones(4, 5, dtype=dtype, device=device64).T.requires_grad_(),
        )
        rows = Constraint(lambda net: net.weight.square().sum(1) - 1, *[net] * through_func)
        rows = rows if through_func else lambda: net.weight.square().sum(1) - 1
        optimizer = SISQOAdam([net.weight, *[free] * beside], rows, lr=0.05, weight_decay=0.1)
        for step in range(8):
            gradients([net.weight], step), gradients([free], step)
            optimizer.step()
        return net.weight, free

    twin = torch.ones(5, 4, dtype=dtype, device=device64, requires_grad=True)
    adamw = torch.optim.AdamW([twin], 0.05, weight_decay=0.1)
    for step in range(8):
        gradients([twin], step)
        adamw.step()
    weight, free = run(beside=True)
    torch.testing.assert_close(free, twin)
    torch.testing.assert_close(weight, run(beside=False)[0])


@pytest.mark.parametrize("through_func", [False, True])
def test_one_that_a_constraint_comes_to_reach_joins_the_solves(through_func, device):
    first, second, late = (
        torch.ones(2, device=device).requires_grad_(),
        torch.ones(2, device=device).requires_grad_(),
        [],
    )

    def rows(first=first, second=second):
        return torch.stack([first.sum() - 1, (second if late else first)[0] + 3])

    optimizer = SISQOAdam([first, second], Constraint(rows, *[first, second] * through_func), lr=0.1)
    for step in range(60):
        late += [True] * (step == 5)
        optimizer.step()
    assert rows().abs().max() < 1e-5


def test_a_checkpoint_holds_still_and_resumes_exactly(device):
    def build():
        tensors = [torch.ones(3, device=device, requires_grad=True) for _ in range(3)]
        return tensors, SISQOAdam(tensors, [lambda: tensors[1].prod() - 2, Bounds(tensors[2], upper=1.1)], lr=0.1)

    def advance(tensors, optimizer, steps):
        for step in steps:
            gradients(tensors, step)
            optimizer.step()

    (tensors, optimizer), (others, resumed) = build(), build()
    advance(tensors, optimizer, range(4))
    saved, copied = optimizer.state_dict(), copy.deepcopy(optimizer.state_dict())
    for tensor, other in zip(tensors, others, strict=True):
        other.data.copy_(tensor)
    advance(tensors, optimizer, range(4, 8))
    resumed.load_state_dict(saved)
    advance(others, resumed, range(4, 8))
    assert_identical((others, saved), (tensors, copied))


def test_a_gradient_of_theirs_that_is_not_finite_changes_nothing(device):
    held, free = (torch.ones(2, device=device, requires_grad=True) for _ in range(2))
    optimizer = SISQOAdam([held, free], lambda: held.sum())
    optimizer.step()
    before, free.grad = copy.deepcopy((held, free, optimizer.state_dict())), torch.full_like(free, torch.nan)
    with pytest.raises(ValueError, match="gradient of parameter 1"):
        optimizer.step()
    assert_identical((held, free, optimizer.state_dict()), before)


@each_optimizer
def test_a_redrawn_constraint_that_clears_the_gradients_loses_no_step(method, device64):
    def run(clears):
        problem = Regression(device64, torch.float64)

        def rows():
            if clears:
                problem.net.zero_grad()
            return residual(problem.net[:1], problem.points[:1])[:, :2]

        optimizer = method(problem.net.parameters(), rows, lr=0.02, options=at_once())
        for index in range(4):
            problem.points = problem.batches[index // 2]
            problem.train(optimizer, 1, index)
        return problem.values()

    torch.testing.assert_close(run(clears=True), run(clears=False), rtol=1e-7, atol=1e-9)
