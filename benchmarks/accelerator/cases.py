"""Short runs that between them use every optimizer, route and kind of constraint."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.training.tasks.base import perceptron, slope
from sisqo_torch import (
    SISQO,
    Bounds,
    Constrained,
    Constraint,
    ExpectedConstraint,
    ObservedConstraint,
    Options,
    PointwiseConstraint,
    SISQOAdam,
    SISQOGaussNewton,
)

STEPS = 12


class Problem:
    """A network that fits batches. It is drawn on the CPU, so that it is the same on every device."""

    def __init__(self, case: "Case", device: str) -> None:
        torch.manual_seed(0)
        like = torch.empty(0, dtype=case.dtype, device=device)
        self.net, self.step = case.network().to(like), 0
        self.draws, self.batches = (torch.randn(STEPS, count, 2).to(like) for count in (case.points, case.batch))
        self.points = self.draws[0]
        self.observe: Callable[[], Tensor | float] = lambda: 0.0  # a term of the loss

    def residuals(self) -> Tensor:
        x = self.batches[self.step]
        return self.net(x) - x[:, :1].sin() + 0.3 * x[:, 1:]


def _values(net: nn.Module, x: Tensor) -> Tensor:
    return net(x) - 0.5 * x[:, :1]


def _plain(problem: Problem) -> Any:
    return lambda: _values(problem.net, problem.points)


def _equation(problem: Problem) -> Any:
    def rows() -> Tensor:
        x = problem.points.clone().requires_grad_()
        return slope(problem.net(x), x).sum(1) - 0.5

    return rows


def _pointwise(problem: Problem) -> Any:
    return PointwiseConstraint(lambda net, x: torch.func.jacrev(net)(x).sum() - 0.5, problem.net, problem.points)


def _inequalities(problem: Problem) -> Any:
    return Constraint(_values, problem.net, problem.batches.flatten(0, 1), lower=-1.0, upper=torch.tensor([0.8]))


def _bounds(problem: Problem) -> Any:
    first, *_, last, _ = problem.net.parameters()
    return [_plain(problem), Bounds(first, -0.6, 0.6), Bounds(last, upper=torch.full_like(last, 0.2))]


def _expectation(problem: Problem) -> Any:
    def batches() -> Iterator[dict[str, Tensor]]:
        while True:
            yield {"x": torch.randn(32, 2).to(problem.points.dtype)}  # on the CPU, as a loader's are

    return ExpectedConstraint(lambda net, batch: net(batch["x"]).mean(), problem.net, batches(), lower=0.5)


def _observed(problem: Problem) -> Any:
    mean, each = ObservedConstraint(lower=0.5), ObservedConstraint(upper=-0.1, size=len(problem.points))
    index = torch.arange(len(problem.points))
    problem.observe = lambda: mean(problem.residuals().mean()) + each(problem.net(problem.points), index)
    return [mean, each]


def _wrapped(params: Any, constraints: Any, options: Options, fused: bool = False) -> Constrained:
    return Constrained(torch.optim.AdamW(params, 0.01, fused=fused), constraints)


def _scattered(problem: Problem) -> Any:
    """CUDA adds these up in an order that varies, and the terms are far larger than the result."""
    x = (problem.points[:, None] + 0.1 * problem.batches.flatten(0, 1)).flatten(0, 1)
    cells = torch.arange(len(problem.points), device=x.device).repeat_interleave(count := len(x) // len(problem.points))
    return lambda: x.new_zeros(len(problem.points)).index_add(0, cells, (300 + problem.net(x)[:, 0]) / count) - 300.5


def _convolutional() -> nn.Module:
    image = [nn.Linear(2, 128), nn.Unflatten(1, (8, 4, 4))]
    layers = [nn.Conv2d(8, 16, 3, padding=1, bias=False), nn.BatchNorm2d(16), nn.Tanh(), nn.Conv2d(16, 1, 4)]
    return nn.Sequential(*image, *layers, nn.Flatten())


class _Sequential(nn.Module):
    """Reads the two coordinates of a point as a sequence."""

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.first, self.layer, self.last = nn.Linear(1, 8), layer, nn.Linear(8, 1)

    def forward(self, x: Tensor) -> Tensor:
        hidden = self.layer(self.first(x[..., None]))
        return self.last((hidden[0] if isinstance(hidden, tuple) else hidden)[:, -1])


def _recurrent() -> nn.Module:
    return _Sequential(nn.LSTM(8, 8, batch_first=True))


def _attention() -> nn.Module:
    return _Sequential(nn.TransformerEncoderLayer(8, 1, 8, dropout=0.0, activation="gelu", batch_first=True))


@dataclass(frozen=True)
class Case:
    method: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    options: Options = Options(gentle_start_steps=0)
    constraints: Callable[[Problem], Any] = _plain
    route: tuple[str, str | None] | None = None  # the `jacobian` and `preconditioner` that some step must report
    network: Callable[[], nn.Module] = lambda: perceptron(2, 12, 12, 1)
    dtype: torch.dtype = torch.float64
    points: int = 4
    batch: int = 16
    has_atomics: bool = False  # it repeats exactly only with torch's deterministic algorithms
    is_quick: bool = True


_SISQO, _ADAM = Case(SISQO, {"lr": 0.05}), Case(SISQOAdam, {"lr": 0.01})
_GAUSS_NEWTON = Case(SISQOGaussNewton, options=Options())
_METHODS = {"SISQO": _SISQO, "SISQOAdam": _ADAM, "SISQOGaussNewton": _GAUSS_NEWTON}
_SLOW = Options(gentle_start_steps=0, max_krylov_iterations=2, kappa=1e-3)  # calls for a preconditioner at once


def _with(case: Case, arguments: dict[str, Any], **changes: Any) -> Case:
    return replace(case, arguments=case.arguments | arguments, **changes)


def _cases() -> Iterator[tuple[str, Case]]:
    free = {"jacobian": "matrix_free"}
    for name, case in _METHODS.items():
        yield f"{name}, dense", _with(case, {"jacobian": "dense"}, constraints=_equation, route=("dense", "gram"))
        yield f"{name}, products", _with(case, free | {"preconditioner": None}, route=("matrix_free", None))
        yield f"{name}, Constraint", replace(case, constraints=lambda p: Constraint(_values, p.net, p.points))
        yield f"{name}, PointwiseConstraint", replace(case, constraints=_pointwise)
        yield f"{name}, inequalities", replace(case, constraints=_inequalities)
        yield f"{name}, bounds", replace(case, constraints=_bounds)
        yield f"{name}, redrawn points", replace(case, constraints=lambda p: lambda: _values(p.net, p.draws[p.step]))
        yield f"{name}, scattered sums", replace(case, constraints=_scattered, has_atomics=True)
        if case is not _GAUSS_NEWTON:
            sampled, sketched = ("matrix_free", "sampled_rows"), ("matrix_free", "nystrom")
            yield (
                f"{name}, sampled rows",
                _with(case, free, options=_SLOW, constraints=_equation, points=64, route=sampled),
            )
            yield f"{name}, sketch", _with(case, free, options=_SLOW, points=8, route=sketched)
            yield f"{name}, ExpectedConstraint", replace(case, constraints=_expectation)
    kinds = {"equalities": _plain, "inequalities": _inequalities, "bounds": _bounds, "observed means": _observed}
    for name, constraints in (kinds | {"ExpectedConstraint": _expectation}).items():
        yield f"Constrained, {name}", Case(_wrapped, {"fused": name == "equalities"}, constraints=constraints)
    yield "SISQO, L-BFGS", _with(_SISQO, {"hessian": "lbfgs", "lipschitz": "estimate"})
    yield "SISQO, callable Hessian", _with(_SISQO, {"hessian": lambda v: 2 * v})
    yield "SISQO, as published", _with(_SISQO, {"lipschitz": "estimate"}, options=Options.paper())
    yield "SISQOAdam, gentle start", replace(_ADAM, options=Options(), constraints=_equation, points=32)
    yield "SISQOGaussNewton, more residuals than parameters", replace(_GAUSS_NEWTON, batch=256)
    yield "SISQOGaussNewton, sampled residuals", replace(_GAUSS_NEWTON, batch=64, options=Options(memory_budget=2**18))
    wide = replace(_GAUSS_NEWTON, network=lambda: perceptron(2, 272, 272, 272, 1), constraints=_equation)
    yield "SISQOGaussNewton, a wide network", wide
    large = _with(_ADAM, free, network=lambda: perceptron(2, 1500, 1500, 1), is_quick=False)
    yield "SISQOAdam, two million parameters", _with(large, {"lr": 1e-4})
    for layer, network in (("convolution", _convolutional), ("LSTM", _recurrent), ("attention", _attention)):
        single = replace(_SISQO, network=network, dtype=torch.float32, points=2, has_atomics=True)
        yield f"SISQO, {layer} in float32", _with(single, free | {"lr": 0.01})
    yield "SISQOAdam, float32", replace(_ADAM, dtype=torch.float32)


CASES = dict(_cases())
