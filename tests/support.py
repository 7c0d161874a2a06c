"""Small problems and comparisons that several test modules share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, Constraint, Options, PointwiseConstraint, SISQOAdam, SISQOGaussNewton

KINDS = ["callable", "Constraint", "PointwiseConstraint"]

each_kind = pytest.mark.parametrize("kind", KINDS)
each_optimizer = pytest.mark.parametrize("method", [SISQO, SISQOAdam, SISQOGaussNewton])
each_gradient_optimizer = pytest.mark.parametrize("method", [SISQO, SISQOAdam])  # those that step from `.grad`
each_jacobian = pytest.mark.parametrize("jacobian", ["dense", "matrix_free"])


def at_once(**changes):
    """Options that enforce the constraints from the first step."""
    return Options(gentle_start_steps=0, **changes)


def exact(**changes):
    """Options under which SISQO's direction solves the KKT system itself."""
    plain = {"damping": False, "row_scaling": False, "correction": False}
    return at_once(kappa=1e-9, normal_tolerance=1e-9, jacobian_reuse=1, **plain | changes)


def declare(kind, fn, module, points):
    """State that `fn(module, batch_of_points)` is zero, in one of the three ways."""
    if kind == "callable":
        return lambda: fn(module, points)
    if kind == "Constraint":
        return Constraint(fn, module, points)
    return PointwiseConstraint(lambda net, point: fn(net, point[None]), module, points)


def mlp(*middle, width=6):
    return nn.Sequential(nn.Linear(2, width), *middle, nn.Tanh(), nn.Linear(width, 1))


def residual(net, x):
    return net(x) - x[:, :1]


class Regression:
    """A small network that fits noisy batches, and must pass through a few points."""

    def __init__(self, device, dtype=torch.float32, middle=(), points=3, seed=0):
        torch.manual_seed(seed)
        self.net = mlp(*middle).to(device, dtype)
        self.points = torch.randn(points, 2).to(device, dtype)
        self.batches = torch.randn(16, 8, 2).to(device, dtype)

    def constraint(self, kind="Constraint", fn=residual):
        return declare(kind, fn, self.net, self.points)

    def optimizer(self, method, kind="Constraint", fn=residual, **arguments):
        return method(self.net.parameters(), self.constraint(kind, fn), **{"lr": 0.02} | arguments)

    def errors(self, index, net=None):
        x = self.batches[index % len(self.batches)]
        return (net or self.net)(x) - x[:, :1] + 0.3 * x[:, 1:]

    def loss(self, index, net=None):
        return self.errors(index, net).square().mean()

    def step(self, optimizer, index=0):
        """One step, from the gradients as they are."""
        return optimizer.step(*[lambda: self.errors(index)] * isinstance(optimizer, SISQOGaussNewton))

    def train(self, optimizer, steps, start=0):
        for index in range(start, start + steps):
            optimizer.zero_grad()
            self.loss(index).backward()
            self.step(optimizer, index)
        return self.values()

    def values(self):
        return vector(self.net.parameters())

    def violation(self):
        return residual(self.net, self.points).abs().max().item()


def real(tensor):
    return (torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor).reshape(-1)


def vector(tensors):
    return torch.cat([real(tensor.detach()) for tensor in tensors])


def difference_jacobian(function, parameters, width=1e-6):
    """Central differences, one entry at a time."""
    columns = []
    for parameter in parameters:
        entries = torch.view_as_real(parameter.data) if parameter.is_complex() else parameter.data
        for index in torch.ones(entries.shape, dtype=torch.bool).nonzero().tolist():
            held, values = entries[tuple(index)].clone(), []
            for sign in (1, -1):
                entries[tuple(index)] = held + sign * width
                values.append(real(function().detach()).clone())
            entries[tuple(index)] = held
            columns.append((values[0] - values[1]) / (2 * width))
    return torch.stack(columns, dim=1)


def kkt_direction(jacobian, c, gradient, lr):
    """Minimize gᵀd + ‖d‖²/(2 lr) subject to c + Jd = 0, by a dense solve."""
    return -lr * gradient - torch.linalg.pinv(jacobian) @ (c - lr * jacobian @ gradient)


def assert_identical(actual, expected):
    """Compare nested containers bit for bit."""
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    else:
        assert actual == expected


def noisy(value, deviation=0.1):
    return value + deviation * torch.randn_like(value)


def train_with_decay(optimizer, loss, steps, decays=True):
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decays else 10**9)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step()
    return optimizer


def run_on_two_ranks(module, folder, timeout):
    """Run `module` in two processes that gloo joins on the loopback interface, and return what each has saved."""
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    commands = [[sys.executable, "-m", module, str(rank), str(folder)] for rank in range(2)]
    processes = [subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment) for command in commands]
    try:
        assert [process.wait(timeout=timeout) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]
