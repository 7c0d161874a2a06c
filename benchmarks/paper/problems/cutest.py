"""The paper's eleven problems from CUTEst (Gould, Orban and Toint, 2015), with Gaussian gradient noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor

from benchmarks.paper.problems import applications, luksan_vlcek
from benchmarks.paper.problems.base import Definition, Map, Problem


class Entry(NamedTuple):
    define: Callable[[int, torch.device], Definition]
    size: int  # Puts n + m at the small end of the paper's range, [500, 10000].
    quick_size: int


CUTEST = {
    "ELEC": Entry(applications.elec, 125, 6),
    "LCH": Entry(applications.lch, 167, 7),
    "LUKVLE1": Entry(luksan_vlcek.lukvle1, 252, 12),
    "LUKVLE3": Entry(luksan_vlcek.lukvle3, 500, 20),
    "LUKVLE4": Entry(luksan_vlcek.lukvle4, 334, 14),
    "LUKVLE6": Entry(luksan_vlcek.lukvle6, 335, 15),
    "LUKVLE7": Entry(luksan_vlcek.lukvle7, 500, 20),
    "LUKVLE9": Entry(luksan_vlcek.lukvle9, 500, 20),
    "LUKVLE10": Entry(luksan_vlcek.lukvle10, 252, 12),
    "LUKVLE13": Entry(luksan_vlcek.lukvle13, 302, 14),
    "ORTHREGC": Entry(applications.orthregc, 165, 10),
}


class CutestProblem(Problem):
    """A problem of ``CUTEST`` whose stochastic gradient is distributed as N(∇f, (noise²/n) I)."""

    def __init__(
        self, name: str, size: int | None = None, noise: float = 0.0, device: torch.device | str = "cpu"
    ) -> None:
        entry = CUTEST[name]
        self.name, self.noise = name, noise
        self._definition = entry.define(entry.size if size is None else size, torch.device(device))
        self.start = self._definition.start

    def objective(self, x: Tensor) -> Tensor:
        return self._definition.objective(x)

    def constraint(self, x: Tensor) -> Tensor:
        return self._definition.constraint(x)

    def gradient(self, x: Tensor) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(self.objective(x).sum(), x)[0]

    def draw_gradient(self, generator: torch.Generator) -> Map:
        n = self.start.numel()
        error = torch.randn(n, generator=generator, dtype=torch.float64).to(self.start) * (self.noise / math.sqrt(n))
        return lambda x: self.gradient(x) + error

    def jacobian(self, x: Tensor) -> Tensor:
        """The dense m × n Jacobian of the constraints."""
        return torch.func.jacrev(self.constraint)(x.detach())

    def stationarity(self, x: Tensor) -> float:
        gradient, jacobian = self.gradient(x), self.jacobian(x)
        if not (gradient.isfinite().all() and jacobian.isfinite().all()):
            return math.inf
        g, jt = gradient.cpu().numpy(), jacobian.T.cpu().numpy()
        multipliers = scipy.linalg.lstsq(jt, -g, lapack_driver="gelsy")[0]
        return float(abs(g + jt @ multipliers).max())
