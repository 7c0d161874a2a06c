"""What a training step would cost an accelerator: its operations, and the times that the host waits for it.

Both are counted, not timed, so a CPU gives the figures.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.jobs import Jobs
from benchmarks.tables import table
from sisqo_torch import Bounds, Constraint, ExpectedConstraint, SISQOAdam, SISQOGaussNewton

ROUTES = (
    "penalty",
    "dense",
    "sampled rows",
    "products",
    "inequalities",
    "tensor bounds",
    "expectations",
    "Gauss–Newton",
)
_READS = {"_local_scalar_dense", "is_nonzero", "equal", "nonzero", "masked_select", "_unique2"}
_READS |= {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors"}


class _Transfers(TorchFunctionMode):
    """On the CPU these never reach the dispatcher."""

    def __init__(self, counts: "Waits") -> None:
        super().__init__()
        self._counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, named = getattr(function, "__name__", ""), [*args[1:], *(kwargs or {}).values()]
        moves = name == "to" and any(isinstance(item, torch.device | str) for item in named)
        self._counts.waits += name in ("tolist", "numpy", "cpu") or moves
        return function(*args, **(kwargs or {}))


class Waits(TorchDispatchMode):
    """Counts reads by the host, operations whose shape needs one, and copies between the two."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.waits, self._transfers = 0, 0, _Transfers(self)

    def __enter__(self) -> "Waits":
        self._transfers.__enter__()
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        self._transfers.__exit__(*error)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        self.operations += not (
            function.is_view or "empty" in name or name == "_unsafe_view" or function.namespace != "aten"
        )
        indices = args[1] if name.startswith("index") and isinstance(args[1], list) else ()
        is_masked = any(index is not None and index.dtype == torch.bool for index in indices)
        is_a_seed = name == "_local_scalar_dense" and args[0].is_cpu and args[0].dtype == torch.int64 and _draws_seed()
        self.waits += (name in _READS and not is_a_seed) or is_masked or (name == "lift_fresh" and result.ndim > 0)
        return result


def _draws_seed() -> bool:
    """Gauss–Newton draws one for its closure, on the CPU whatever the device."""
    frame: Any = sys._getframe()
    while frame and "sisqo_torch" not in frame.f_globals.get("__name__", ""):
        frame = frame.f_back
    return bool(frame) and frame.f_globals["__name__"].endswith(".residuals")


class Counts(NamedTuple):
    operations: float
    waits: float


def _training_step(route: str, device: Any) -> Callable[[int], object]:
    """A small network fits batches under a first-order equation, or under limits."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)).to(device)
    points, batches = torch.rand(32 if route == "dense" else 1024, 2).to(device), torch.rand(16, 128, 2).to(device)
    parameters = list(net.parameters())

    def equation() -> Tensor:
        x = points.clone().requires_grad_()
        return torch.autograd.grad(net(x).sum(), x, create_graph=True)[0].sum(1)

    def errors(x: Tensor) -> Tensor:
        return net(x) - (3 * (x[:, :1] - x[:, 1:])).sin()

    if route == "Gauss–Newton":
        fit = SISQOGaussNewton(parameters, lambda: errors(points[:32]))
        return lambda _: fit.step(lambda: errors(batches[0]))
    limits: dict[str, Any] = {
        "inequalities": Constraint(lambda: net(points), upper=0.2),
        "tensor bounds": [Bounds(p, upper=torch.full_like(p, 0.5)) for p in parameters],
        "expectations": ExpectedConstraint(lambda net, x: net(x).mean(), net, batches, lower=0.1),
    }
    plain: dict[str, Any] = {"jacobian": "matrix_free", "preconditioner": None} if route == "products" else {}
    optimizer: torch.optim.Optimizer = SISQOAdam(parameters, limits.get(route, equation), 1e-2, **plain)
    optimizer = torch.optim.Adam(parameters, 1e-2, fused=True) if route == "penalty" else optimizer

    def step(index: int) -> None:
        optimizer.zero_grad()
        loss = errors(batches[index % 16]).square().mean()
        (loss + equation().square().mean() if route == "penalty" else loss).backward()
        optimizer.step()

    return step


def measure(route: str, device: Any, steps: int = 20) -> Counts:
    step, first = _training_step(route, device), 5 if route == "Gauss–Newton" else 100
    for index in range(first):
        step(index)
    with Waits() as counted:
        for index in range(first, first + steps):
            step(index)
    return Counts(counted.operations / steps, counted.waits / steps)


def counts(jobs: Jobs) -> str:
    found = jobs.run(measure, [(route, "cpu") for route in ROUTES]).values()
    rows = [
        ["Operations", *(f"{each.operations:.0f}" for each in found)],
        ["Waits", *(f"{each.waits:.1f}" for each in found)],
    ]
    return table(["", *(route[0].upper() + route[1:] for route in ROUTES)], rows)
