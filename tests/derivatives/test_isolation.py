"""Evaluating constraints leaves no trace on the user's model, gradients or random stream."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from sisqo_torch import SISQO, SISQOAdam, kkt_error
from tests.derivatives.operations import with_neighbours
from tests.support import (
    Regression,
    assert_identical,
    each_gradient_optimizer,
    each_jacobian,
    each_kind,
    each_optimizer,
    residual,
)


def recomputed(net, x):
    return checkpoint(with_neighbours, net, x, use_reentrant=False)


@each_kind
@each_gradient_optimizer
@each_jacobian
@pytest.mark.parametrize("fn", [with_neighbours, recomputed])
def test_buffers_gradients_and_the_random_stream_stay_as_they_were(fn, jacobian, method, kind, device):
    spectral = nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6))
    problem = Regression(device, middle=[nn.BatchNorm1d(6), nn.Dropout(0.1), spectral], points=1)
    if fn is recomputed:
        del problem.net[2]  # vmap cannot replay dropout
    optimizer = problem.optimizer(method, kind, fn, jacobian=jacobian)
    problem.loss(0).backward()

    def traces():
        gradients = [parameter.grad for parameter in problem.net.parameters()]
        return copy.deepcopy([list(problem.net.buffers()), gradients, torch.get_rng_state()])

    before, start = traces(), problem.values()
    optimizer.step()
    optimizer.step()
    kkt_error(problem.net.parameters(), problem.constraint(kind, fn))
    assert_identical(traces(), before)
    assert not torch.equal(problem.values(), start)
    problem.loss(0)
    assert problem.net[1].num_batches_tracked == 2


def test_batch_norm_is_shielded_once_an_empty_constraint_fills(device):
    problem, points = Regression(device, middle=[nn.BatchNorm1d(6)]), []
    optimizer = SISQOAdam(problem.net.parameters(), lambda: [problem.net(x) for x in points])
    optimizer.step()
    points.append(problem.points)
    optimizer.step()
    assert problem.net[1].num_batches_tracked == 0


@each_kind
def test_a_switch_from_eval_to_train_mode_changes_route(kind, device):
    problem = Regression(device, middle=[nn.BatchNorm1d(6)])
    optimizer = problem.optimizer(SISQO, kind, with_neighbours)
    problem.net.eval()
    optimizer.step()
    problem.net.train()
    assert optimizer.restore_feasibility(1e-4).converged
    assert problem.net[1].num_batches_tracked == 0


@each_optimizer
@pytest.mark.parametrize("kind", ["callable", "Constraint"])
def test_random_points_are_fixed_within_a_step_and_fresh_at_the_next(kind, method, device):
    problem, draws = Regression(device), []

    def resampled(net, x):
        x = torch.rand(x.shape, device=device)
        draws[-1].add(x.sum().item())
        return residual(net, x)

    optimizer = problem.optimizer(method, kind, resampled)
    for _ in range(3):
        draws.append(set())
        problem.train(optimizer, 1)
    assert [len(seen) for seen in draws] == [1, 1, 1]
    assert len(set.union(*draws)) == 3


def test_each_constraint_draws_its_own_points(device):
    x = torch.zeros(2, device=device, requires_grad=True)
    constraints = [lambda: x[0] - torch.rand((), device=device), lambda: x[1] - torch.rand((), device=device)]
    SISQO([x], constraints).restore_feasibility()
    assert (x[0] - x[1]).abs() > 1e-3
