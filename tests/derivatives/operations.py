"""Operations on which some way of differentiating fails. Each case is a module and a function of it and a batch."""

import torch
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from tests.support import mlp, residual


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class OldStyleSine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()


class OnceSine(OldStyleSine):
    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].cos()


class NumpySine(OldStyleSine):
    @staticmethod
    def backward(ctx, grad):
        product = grad.detach().cpu().numpy() * ctx.saved_tensors[0].detach().cos().cpu().numpy()
        return torch.from_numpy(product).to(grad.device)


class TransformableNumpySine(torch.autograd.Function):
    """torch.func runs its forward pass."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    backward = NumpySine.backward


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(1, 2, batch_first=True)

    def forward(self, x):
        return self.lstm(x[..., None])[0][:, -1, :1]


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.TransformerEncoderLayer(4, 1, 2, dropout=0.0, activation="gelu", batch_first=True)

    def forward(self, x):
        return self.layer(torch.stack([x, x.sin(), x.cos(), x * x], dim=-1))[:, 0, :1]


class Table(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.entries = nn.Parameter(torch.randn(shape))


def slope(u, x):
    return torch.autograd.grad(u, x, torch.ones_like(u), create_graph=True)[0]


def autograd_laplacian(net, x):
    x.requires_grad_()
    first = slope(net(x), x)
    return slope(first[:, 0], x)[:, 0] + slope(first[:, 1], x)[:, 1] - 0.1


def autograd_slope_of_a_copy(net, x):
    x = x.detach().clone()
    x.requires_grad = True
    return slope(net(x), x)[:, 0] - 0.1


def func_laplacian(net, x):
    return torch.vmap(lambda point: torch.func.hessian(lambda p: net(p)[0])(point).diagonal().sum())(x) - 0.1


def nested_jvp(net, x):
    along = torch.ones_like(x)
    return torch.func.jvp(lambda p: torch.func.jvp(net, (p,), (along,))[1], (x,), (along,))[1] - 0.1


def with_neighbours(net, x):
    """BatchNorm needs several rows, even for one point."""
    return net(torch.cat([x, x.sin(), -x.flip(1)]))[: len(x)] - 0.1


def csr_product(net, x):
    matrix = torch.tensor([[2.0, 0, 1], [0, 3, 0]]).to(x).to_sparse_csr()
    return torch.cat([x, x * x], 1) @ (matrix @ net.entries).reshape(4).tanh() - 0.1


def sampled(net, x):
    return F.grid_sample(net.entries, x.tanh()[None, None], align_corners=True).flatten() - 0.1


def registered_twice():
    shared = nn.Linear(3, 3)
    return mlp(shared, nn.Tanh(), shared, width=3)


def through(function):
    return lambda: mlp(Apply(function), width=3)


def small():
    return mlp(width=3)


CASES = {
    "autograd.grad": (small, autograd_laplacian),
    "autograd.grad of a copy": (small, autograd_slope_of_a_copy),
    "func.hessian": (small, func_laplacian),
    "nested jvp": (small, nested_jvp),
    "BatchNorm": (lambda: mlp(nn.BatchNorm1d(3), width=3), with_neighbours),
    "no setup_context": (through(OldStyleSine.apply), residual),
    "CSR": (lambda: Table(3, 2), csr_product),
    "checkpoint": (small, lambda net, x: checkpoint(net, x, use_reentrant=False) - 0.1),
    "cdist": (lambda: Table(3, 2), lambda net, x: torch.cdist(x, net.entries).mean(1) - 1.5),
    "grid_sample": (lambda: Table(1, 1, 3, 3), sampled),
    "attention": (Attention, lambda net, x: net(x) - 0.1),
    "LSTM": (Recurrent, lambda net, x: net(x) - 0.1),
    "once_differentiable": (through(OnceSine.apply), residual),
    "once_differentiable with a skip": (through(lambda h: h + OnceSine.apply(h)), residual),
    "NumPy with a skip": (through(lambda h: h + NumpySine.apply(h)), residual),
    "NumPy with setup_context": (through(lambda h: h + TransformableNumpySine.apply(h)), residual),
    "registered twice": (registered_twice, residual),
    "weight_norm": (lambda: mlp(nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)), width=3), residual),
    "get_parameter": (small, lambda net, x: net(x) - net.get_parameter("0.bias").square().sum()),
    "branch on a value": (small, lambda net, x: net(x) - (0.1 if net(x).sum().item() < 1e3 else 0.2)),
}
