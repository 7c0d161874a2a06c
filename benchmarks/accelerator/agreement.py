"""Each case must take the same steps on the device as on the CPU, and resume there bit for bit."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from sisqo_torch import SISQOGaussNewton

from .cases import CASES, STEPS, Case, Problem
from .worker import Finding

TOLERANCES = {torch.float64: 1e-7, torch.float32: 3e-4}  # of the distance that the run covers


class Run:
    def __init__(self, case: Case, device: str) -> None:
        self.problem = problem = Problem(case, device)
        constraints = case.constraints(problem)
        self.optimizer = case.method(problem.net.parameters(), constraints, options=case.options, **case.arguments)
        self.start = self.values()
        self.routes: set[tuple[str, str | None]] = set()

    def values(self) -> Tensor:
        return torch.cat([parameter.detach().flatten().cpu() for parameter in self.problem.net.parameters()])

    def _backward(self) -> None:
        self.optimizer.zero_grad()
        with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):  # the step must see to its own precision
            (self.problem.residuals().square().mean() + self.problem.observe()).backward()

    def advance_to(self, step: int) -> "Run":
        problem, optimizer = self.problem, self.optimizer
        while problem.step < step:
            torch.manual_seed(problem.step)
            optimizer.step(problem.residuals if isinstance(optimizer, SISQOGaussNewton) else self._backward)
            self.routes.add((optimizer.report.jacobian, optimizer.report.preconditioner))
            problem.step += 1
        return self

    def saved(self) -> bytes:
        buffer = io.BytesIO()
        torch.save([self.problem.step, self.problem.net.state_dict(), self.optimizer.state_dict()], buffer)
        return buffer.getvalue()

    def load(self, saved: bytes) -> "Run":
        self.problem.step, model, optimizer = torch.load(io.BytesIO(saved), map_location="cpu", weights_only=True)
        self.problem.net.load_state_dict(model)
        self.optimizer.load_state_dict(optimizer)
        return self


class DrawsOnTheCpu(TorchFunctionMode):
    """A device's generator gives other numbers for a seed, and the optimizers' probes and samples with it."""

    def __init__(self) -> None:
        super().__init__()
        self._twins: dict[int, tuple[torch.Generator, torch.Generator]] = {}  # holding the first keeps its id taken

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (own := kwargs.get("generator")) is None:
            return func(*args, **kwargs)
        _, twin = self._twins.setdefault(id(own), (own, torch.Generator().manual_seed(own.initial_seed())))
        if args and isinstance(args[0], Tensor):  # these fill their tensor in place
            return args[0].copy_(func(args[0].cpu(), *args[1:], **kwargs | {"generator": twin}))
        return func(*args, **kwargs | {"generator": twin, "device": "cpu"}).to(own.device)


@contextmanager
def _deterministic(wanted: bool) -> Iterator[None]:
    before = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(wanted, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before)


def check(name: str, device: str) -> Finding:
    case = CASES[name]
    alike = replace(case, options=replace(case.options, check_every=2))  # the default depends on the device
    reference = Run(alike, "cpu").advance_to(STEPS)
    with DrawsOnTheCpu():
        run = Run(alike, device).advance_to(STEPS)
    gap = (run.values().dist(reference.values()) / reference.values().dist(reference.start)).item()

    with _deterministic(case.has_atomics):
        straight = Run(case, device).advance_to(STEPS // 2)
        resumed = Run(case, device).load(straight.saved())
        is_exact = torch.equal(*(each.advance_to(STEPS).values() for each in (straight, resumed)))

    faults = {
        f"It is further than {TOLERANCES[case.dtype]:g} from the CPU's run.": not gap <= TOLERANCES[case.dtype],
        "The resumed run differs from the one that went on.": not is_exact,
        f"It took the routes {run.routes}, and never {case.route}.": case.route and case.route not in run.routes,
    }
    figures = {"gap to the CPU": gap, "resumes exactly": is_exact}
    return Finding(figures, " ".join(message for message, holds in faults.items() if holds))
