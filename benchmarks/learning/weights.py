"""Constraints on weights: their cost on a transformer, and what they do to a small convolutional network."""

import math
import time
from collections.abc import Callable
from statistics import fmean, median
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize
from torch.optim import Optimizer

from benchmarks.cost.meters import resident_bytes
from benchmarks.cost.peak import return_freed_memory
from benchmarks.cost.problems import Problem
from sisqo_torch import Constrained

from .data import digits, draw

KINDS = ("unit rows", "orthogonal matrices")
_WARM_UP = 11


def defects(weights: list[Tensor]) -> Tensor:
    rows = [weight.flatten(1) for weight in weights]
    return torch.cat([(each @ each.T - torch.eye(len(each), device=each.device)).flatten() for each in rows])


class Cost(NamedTuple):
    seconds: float  # of a step
    own_seconds: float  # the part of them that `Constrained` adds
    megabytes: float
    violation: float


def transformer(kind: str | None, width: int, layers: int, batch: tuple[int, int], device: str = "cpu") -> Problem:
    """It classifies random tokens, of which `batch` gives the shape. Its weights start feasible."""
    layer = nn.TransformerEncoderLayer(width, width // 64, 4 * width, 0.0, batch_first=True)
    encoder = nn.TransformerEncoder(layer, layers, enable_nested_tensor=False)
    net = nn.Sequential(nn.Embedding(20_000, width), encoder, nn.Linear(width, 2)).to(device)
    wanted = "weight" if kind == KINDS[0] else "out_proj.weight"
    weights: list[Tensor] = [p for name, p in encoder.named_parameters() if name.endswith(wanted) and p.ndim == 2]
    for weight in weights:
        weight.data = normalize(weight.data) if kind == KINDS[0] else nn.init.orthogonal_(weight.data)

    def rows() -> Tensor:
        return torch.cat([w.square().sum(1) - 1 for w in weights]) if kind == KINDS[0] else defects(weights)

    def loss() -> Tensor:
        tokens = torch.randint(20_000, batch, device=device)
        with torch.autocast(tokens.device.type, torch.bfloat16, enabled=not tokens.is_cpu):
            return cross_entropy(net(tokens).mean(1), torch.randint(2, batch[:1], device=device))

    return Problem(list(net.parameters()), rows, loss)


def cost(kind: str | None, seed: int, steps: int, layers: int, is_for_memory: bool) -> Cost:
    """Run it in a process of its own. `kind` is `None` for AdamW alone. Measuring memory exactly slows the steps."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    if is_for_memory:
        return_freed_memory()
    before = resident_bytes()
    parameters, rows, loss = transformer(kind, 384, layers, (16, 64))
    assert callable(rows)
    adamw, stamps = torch.optim.AdamW(parameters, 1e-4, fused=True), []
    adamw.register_step_pre_hook(lambda *_: stamps.append(time.process_time()))
    adamw.register_step_post_hook(lambda *_: stamps.append(time.process_time()))
    optimizer, times = Constrained(adamw, rows) if kind else adamw, []
    for _ in range(steps):
        start = time.process_time()
        optimizer.zero_grad()
        loss().backward()
        middle = time.process_time()
        optimizer.step()
        times.append((time.process_time() - start, time.process_time() - middle - (stamps[-1] - stamps[-2])))
    seconds, own = map(fmean, zip(*times[min(_WARM_UP, steps - 1) :], strict=True))
    return Cost(seconds, own, (resident_bytes(peak=True) - before) / 2**20, rows().abs().max().item())


class Filters(NamedTuple):
    error: float
    along: float  # the median violation over the run
    last: float
    milliseconds: float


Build = Callable[[list[Tensor], list[Tensor], float], list[Optimizer]]  # (constrained, others, lr)


def wrapped(weights: list[Tensor], others: list[Tensor], lr: float) -> list[Optimizer]:
    return [Constrained(torch.optim.Adam([*weights, *others], lr, fused=True), lambda: defects(weights))]


def retracted(weights: list[Tensor], others: list[Tensor], lr: float) -> list[Optimizer]:
    @torch.no_grad()
    def retract(*_: object) -> None:
        for weight in weights:
            orthonormal, triangle = torch.linalg.qr(weight.flatten(1).T)
            weight.copy_((orthonormal * triangle.diagonal().sign()).T.view_as(weight))

    adam = torch.optim.Adam([*weights, *others], lr, fused=True)
    adam.register_step_post_hook(retract)
    return [adam]


def pogo(weights: list[Tensor], others: list[Tensor], lr: float) -> list[Optimizer]:
    from pogo import POGO, base

    manifold = POGO(weights, base.VectorAdam(), lr, flatten_fn=lambda weight: weight.view(1, len(weight), -1))
    return [manifold, torch.optim.Adam(others, 1e-2, fused=True)]


METHODS: dict[str, tuple[Build, float]] = {  # with the learning rate at which any search starts
    "Constrained": (wrapped, 1e-2),
    "QR retraction": (retracted, 3e-2),
    "POGO": (pogo, 1.0),
}


def filters(method: str, lr: float, seed: int, steps: int) -> Filters:
    """Two convolutions and a linear layer have orthonormal filters, which makes 4,416 rows."""
    torch.manual_seed(seed)
    hidden = [nn.Conv2d(1, 8, 5, 2), nn.Conv2d(8, 16, 5, 2), nn.Linear(256, 64)]
    net = nn.Sequential(
        hidden[0], nn.ReLU(), hidden[1], nn.ReLU(), nn.Flatten(), hidden[2], nn.ReLU(), nn.Linear(64, 10)
    )
    weights = [nn.init.orthogonal_(layer.get_parameter("weight")) for layer in hidden]
    optimizers = METHODS[method][0](weights, [p for p in net.parameters() if all(p is not w for w in weights)], lr)
    groups = [(group, group["lr"]) for optimizer in optimizers for group in optimizer.param_groups]
    (training, test), violations, seconds = digits(), [], 0.0
    for step in range(steps):
        start = time.process_time()
        for group, peak in groups:
            group["lr"] = peak * (1 + math.cos(math.pi * step / steps)) / 2
        net.zero_grad()
        cross_entropy(net(training.images[chosen := draw()]), training.labels[chosen]).backward()
        for optimizer in optimizers:
            optimizer.step()
        seconds += time.process_time() - start
        violations.append(defects(weights).abs().max().item())
    return Filters(test.error(net(test.images)), median(violations), violations[-1], 1e3 * seconds / steps)
