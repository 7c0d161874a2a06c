"""The one-time derivative check."""

from itertools import product

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, Constraint, Options
from tests.derivatives.operations import Apply, NumpySine, OldStyleSine, autograd_laplacian, func_laplacian, nested_jvp
from tests.support import (
    KINDS,
    declare,
    difference_jacobian,
    each_gradient_optimizer,
    each_kind,
    exact,
    kkt_direction,
    mlp,
    residual,
    vector,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


class WrongSine(OldStyleSine):
    @staticmethod
    def backward(ctx, grad):
        return 2 * grad * ctx.saved_tensors[0].cos()


class FusedLayerNorm(nn.Module):
    """torch's kernel, which a step replaces only in `nn.LayerNorm`."""

    def forward(self, x):
        return nn.functional.layer_norm(x, x.shape[-1:])


FAULTS = {
    "custom backward": (mlp, lambda net, x: WrongSine.apply(net(x))),
    "partly detached": (mlp, lambda net, x: net(x) + net(2 * x).detach()),
    "partly detached, ReLU": (lambda: mlp(nn.ReLU()), lambda net, x: net(x) + net(2 * x).detach()),
    "Laplacian through LayerNorm": (lambda: mlp(FusedLayerNorm()), autograd_laplacian),
    "nested jvp through LayerNorm": (lambda: mlp(FusedLayerNorm()), nested_jvp),
}


def zeroed(net, *layers):
    for layer in layers:
        nn.init.zeros_(net[layer].weight), nn.init.zeros_(net[layer].bias)
    return net


def written_out_norm(h):
    return (h - h.mean(-1, keepdim=True)) / (h.var(-1, correction=0, keepdim=True) + 1e-5).sqrt()


SOUND = {
    "ReLU": (lambda: mlp(nn.ReLU(), nn.Linear(6, 6), nn.ReLU()), residual),
    "zero last layer": (lambda: zeroed(mlp(nn.ReLU()), -1), residual),
    "zero before ReLU": (lambda: zeroed(mlp(nn.ReLU()), 0), residual),
    "all zero": (lambda: zeroed(mlp(nn.ReLU()), 0, -1), residual),
    "on a kink": (lambda: zeroed(mlp(), -1), lambda net, x: net(x).abs() - 1),
    "on a symmetric kink": (lambda: zeroed(mlp(), -1), lambda net, x: net(x).relu() - (-net(x)).relu() - 1),
    "maximum": (mlp, lambda net, x: net[0](x).amax(-1) - 1),
    "high frequency": (mlp, lambda net, x: (3e4 * net(x)).sin()),
    "ripple": (mlp, lambda net, x: net(x) + 1e-6 * (1e6 * net(x)).sin()),
    "steep": (mlp, lambda net, x: (40 * net(x)).exp() - 1),
    "saturated": (mlp, lambda net, x: (1e3 * net(x)).tanh() - 0.5),
    "large offset": (mlp, lambda net, x: net(x) + 1e5),
    "cancellation": (mlp, lambda net, x: (net(x) + 1e4) - 1e4),
    "tiny": (mlp, lambda net, x: 1e-12 * net(x)),
    "huge": (mlp, lambda net, x: 1e12 * net(x)),
    "Laplacian": (lambda: mlp(Apply(lambda h: (30 * h).sin())), autograd_laplacian),
    "Laplacian through a written-out norm": (lambda: mlp(Apply(written_out_norm)), autograd_laplacian),
    "func.hessian": (mlp, func_laplacian),
    "edge of the domain": (lambda: zeroed(mlp(), -1), lambda net, x: (net(x) + 1e-5).log()),
    "raises nearby": (lambda: zeroed(mlp(), -1), lambda net, x: torch.linalg.cholesky(net(x)[..., None] + 1e-5)),
}


def paused(method, net, constraints, **options):
    """At lr = 0 a step runs the check and nothing else."""
    return method(net.parameters(), constraints, lr=0.0, options=Options(**options))


@pytest.mark.parametrize(
    ("name", "dtype", "kind"),
    [*product(FAULTS, [torch.float32], KINDS), *product(list(FAULTS)[:-1], [torch.float64], ["callable"])],
)
def test_a_wrong_derivative_is_named(name, dtype, kind, device64):
    make, fn = FAULTS[name]
    net, points = make().to(device64, dtype), torch.randn(4, 2).to(device64, dtype)
    constraints = {"sound": declare(kind, residual, net, points), "faulty": declare(kind, fn, net, points)}
    with pytest.raises(ValueError, match="'faulty' has a wrong derivative"):
        paused(SISQO, net, constraints).step()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name, dtype, device64, caplog):
    make, fn = SOUND[name]
    if name == "raises nearby" and dtype == torch.bfloat16:
        pytest.skip("torch has no bfloat16 Cholesky")
    caplog.set_level("INFO", logger="sisqo_torch")
    for count in (1, 16):
        net, points = make().to(device64, dtype), torch.randn(count, 2).to(device64, dtype)
        paused(SISQO, net, declare("callable", fn, net, points)).step()
    assert not caplog.messages


@each_gradient_optimizer
def test_it_keeps_raising_until_turned_off(method, device):
    net, points = mlp().to(device), torch.randn(4, 2).to(device)
    constraint = Constraint(FAULTS["partly detached"][1], net, points)
    optimizer = paused(method, net, constraint)
    for attempt in (optimizer.step, optimizer.step, optimizer.restore_feasibility):
        with pytest.raises(ValueError, match="check_derivatives=False"):
            attempt()
    paused(method, net, constraint, check_derivatives=False).step()


def test_it_runs_once(device):
    net, points, calls = mlp().to(device), torch.randn(4, 2).to(device), []
    optimizer = paused(SISQO, net, lambda: calls.append(None) or net(points))
    optimizer.step()
    assert len(calls) > 1
    calls.clear()
    optimizer.step()
    assert len(calls) == 1


def test_it_waits_for_a_constraint_that_starts_empty(device):
    net, points = mlp().to(device), [torch.zeros(0, 2, device=device)]
    optimizer = paused(SISQO, net, lambda: WrongSine.apply(net(points[0])))
    optimizer.step()
    points[0] = torch.randn(4, 2).to(device)
    with pytest.raises(ValueError, match="wrong derivative"):
        optimizer.step()


def test_a_zero_layer_does_not_hide_a_numpy_backward(device64):
    net = mlp(Apply(lambda h: h + NumpySine.apply(h))).to(device64, torch.float64)
    points, parameters = torch.randn(3, 2).to(net[0].weight), list(zeroed(net, -1).parameters())
    optimizer = SISQO(parameters, lambda: residual(net, points), lr=0.0, jacobian="matrix_free", options=exact())
    optimizer.step()
    net[-1].reset_parameters()
    optimizer.param_groups[0]["lr"] = 1.0
    start, matrix = vector(parameters), difference_jacobian(lambda: residual(net, points), parameters)
    expected = kkt_direction(matrix, residual(net, points).flatten().detach(), torch.zeros_like(start), 1.0)
    optimizer.step()
    torch.testing.assert_close(vector(parameters) - start, optimizer.report.step_size * expected, rtol=1e-4, atol=1e-6)


@each_kind
def test_points_from_a_private_generator_are_refused(kind, device):
    net, generator = mlp().to(device), torch.Generator().manual_seed(1)

    def resampled(net, x):
        return net(x + torch.randn(2, generator=generator).to(device))

    with pytest.raises(ValueError, match="'moving' is not deterministic"):
        paused(SISQO, net, {"moving": declare(kind, resampled, net, torch.randn(3, 2).to(device))}).step()
