"""Every kind of parameter and gradient that a model may have."""

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, Constraint, SISQOAdam
from tests.support import (
    Regression,
    at_once,
    declare,
    difference_jacobian,
    each_gradient_optimizer,
    each_jacobian,
    each_kind,
    each_optimizer,
    exact,
    kkt_direction,
    mlp,
    residual,
    vector,
)


class Model(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, torch.Tensor) else part)

    def forward(self, x):
        return self.function(self, x).reshape(len(x), -1)


def frozen():
    net = mlp(width=3).double()
    net[0].weight.requires_grad_(False)
    return net


def tied():
    net = mlp(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3), width=3).double()
    net[3].weight = net[1].weight
    return net


def channels_last():
    convolution = nn.Conv2d(2, 2, 2).double().to(memory_format=torch.channels_last)
    return Model(
        lambda m, x: m.conv(x[..., None, None] * x[:, None, :, None].expand(-1, 2, 2, 2)).sum(1), conv=convolution
    )


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


MODELS = {
    "frozen": frozen,
    "unused": lambda: Model(lambda m, x: m.net(x), spare=randn(2), net=mlp(width=3).double()),
    "tied": tied,
    "scalars": lambda: Model(lambda m, x: m.a * x[:, 0] + (m.b * x[:, 1]).sin() + m.c, a=randn(), b=randn(), c=randn()),
    "no entries": lambda: Model(lambda m, x: m.net(x) + m.none.sum(), none=randn(0, 2), net=mlp(width=3).double()),
    "transposed": lambda: Model(lambda m, x: (x @ m.w).sin().sum(1), w=randn(3, 2).T),
    "strided": lambda: Model(lambda m, x: (x @ m.w).sin().sum(1), w=randn(2, 6)[:, ::2]),
    "channels last": channels_last,
    "sparse embedding": lambda: Model(
        lambda m, x: (m.table((x[:, 0] > 0).long()) * x).sum(1), table=nn.Embedding(3, 2, sparse=True).double()
    ),
    "complex": lambda: Model(
        lambda m, x: (torch.fft.fft(x) @ m.w.conj() + m.b).square(), w=randn(2, dtype=torch.complex128), b=randn()
    ),
}


@each_kind
@pytest.mark.parametrize("name", MODELS)
def test_steps_solve_the_dense_kkt_system(name, kind, device64):
    net, points = MODELS[name]().to(device64), randn(2, 2).to(device64)
    trainable = [parameter for parameter in net.parameters() if parameter.requires_grad]
    held, layouts = [p.detach().clone() for p in net.parameters()], [(p.data_ptr(), p.stride()) for p in trainable]
    net(points + 1).abs().square().sum().backward()
    gradient = vector(torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in trainable)
    start, c = vector(trainable), vector([residual(net, points)])
    matrix = difference_jacobian(lambda: residual(net, points), trainable)

    def one_step(method, **arguments):
        optimizer = method(net.parameters(), declare(kind, residual, net, points), options=exact(), **arguments)
        optimizer.step()
        step = (vector(trainable) - start) / optimizer.report.step_size
        assert optimizer.multipliers.is_complex() == (name == "complex")
        for parameter, value in zip(net.parameters(), held, strict=True):
            assert parameter.requires_grad or torch.equal(parameter, value)
            parameter.data.copy_(value)
        return step

    for jacobian in ("dense", "matrix_free"):
        step = one_step(SISQO, lr=0.1, jacobian=jacobian)
        torch.testing.assert_close(step, kkt_direction(matrix, c, gradient, 0.1), rtol=1e-4, atol=1e-6)
        torch.testing.assert_close(matrix @ one_step(SISQOAdam, jacobian=jacobian), -c, rtol=1e-4, atol=1e-6)
    assert [(p.data_ptr(), p.stride()) for p in trainable] == layouts


@each_kind
@each_optimizer
@each_jacobian
def test_a_float32_coefficient_beside_a_float64_network(jacobian, method, kind, device64):
    problem = Regression(device64, torch.float64)
    problem.net = Model(lambda m, x: m.k * m.net(x), k=torch.ones((), device=device64), net=problem.net)
    optimizer = problem.optimizer(method, kind, jacobian=jacobian)
    problem.train(optimizer, 2)
    optimizer.restore_feasibility(1e-6)
    assert problem.violation() <= 1e-6
    assert problem.net.k.dtype == torch.float32 and problem.net.k != 1


@each_kind
@each_optimizer
@each_jacobian
def test_bfloat16_weights_meet_the_constraints_to_their_rounding(jacobian, method, kind, device):
    problem = Regression(device, torch.bfloat16, points=2)
    assert problem.violation() > 0.5
    problem.train(problem.optimizer(method, kind, jacobian=jacobian, options=at_once()), 10)
    assert problem.values().dtype == torch.bfloat16 and problem.violation() < 0.05


@each_jacobian
def test_groups_have_their_own_learning_rates(jacobian, device64):
    a, b, c = (randn(2).to(device64).requires_grad_() for _ in range(3))
    matrix, start, gradient = randn(2, 6).to(device64), vector([a, b, c]), randn(6).to(device64)
    a.grad, b.grad, c.grad = gradient.split(2)
    groups = [{"params": [a]}, {"params": [b], "lr": 0.01}, {"params": [c], "lr": 0.0}]
    optimizer = SISQO(groups, lambda: matrix @ torch.cat([a, b, c]), lr=0.5, jacobian=jacobian, options=exact())
    optimizer.step()
    root = start.new_tensor([0.5, 0.5, 0.01, 0.01, 0, 0]).sqrt()
    expected = root * kkt_direction(matrix * root, matrix @ start, root * gradient, 1.0)
    torch.testing.assert_close(vector([a, b, c]) - start, optimizer.report.step_size * expected)
    assert torch.equal(c, start[4:])


@each_optimizer
def test_a_parameter_listed_twice_counts_once(method, device):
    expected, problem = Regression(device), Regression(device)
    expected.train(expected.optimizer(method), 2)
    with pytest.warns(UserWarning, match="duplicate"):
        twice = [problem.net[0].weight, *problem.net.parameters()]
        optimizer = method(twice, problem.constraint(), lr=0.02)
    assert torch.equal(problem.train(optimizer, 2), expected.values())


@each_kind
@each_optimizer
@each_jacobian
def test_parameters_may_join_freeze_and_thaw(jacobian, method, kind, device):
    problem = Regression(device)
    first, last = problem.net[0], problem.net[-1]
    optimizer = method(last.parameters(), problem.constraint(kind), lr=0.02, jacobian=jacobian, options=at_once())

    def moves(layer):
        before = vector(layer.parameters())
        problem.net.zero_grad()
        problem.train(optimizer, 2)
        return not torch.equal(vector(layer.parameters()), before)

    assert not moves(first)
    optimizer.add_param_group({"params": first.parameters(), "lr": 0.01})
    assert moves(first)
    last.requires_grad_(False)
    assert not moves(last)
    last.requires_grad_(True)
    assert moves(last)
    assert optimizer.restore_feasibility(1e-5).converged


@each_optimizer
@each_jacobian
def test_the_model_may_be_cast_in_mid_training(jacobian, method, device64):
    problem = Regression(device64)
    optimizer = problem.optimizer(method, "callable", lambda net, x: residual(net, problem.points), jacobian=jacobian)
    problem.train(optimizer, 2)
    problem.net.double()
    problem.points, problem.batches = problem.points.double(), problem.batches.double()
    problem.train(optimizer, 2)
    assert optimizer.multipliers.dtype == torch.float64 and optimizer.restore_feasibility(1e-12).converged


@each_gradient_optimizer
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(
    ("listing", "name"), [("named_parameters", "'2.weight'"), ("parameters", r"2 \(shape \(1, 6\)\)")]
)
def test_a_gradient_that_is_not_finite_is_named(listing, name, bad, method, device):
    problem = Regression(device)
    optimizer = method(getattr(problem.net, listing)(), problem.constraint())
    problem.loss(0).backward()
    problem.net[2].weight.grad[0, 1] = bad
    with pytest.raises(ValueError, match=f"gradient of parameter {name} is not finite"):
        optimizer.step()


@each_optimizer
def test_there_must_be_something_to_train(method, device):
    x = torch.ones(2, device=device)
    with pytest.raises(ValueError, match="No parameter requires a gradient"):
        method([x], Constraint(torch.sum, x))
