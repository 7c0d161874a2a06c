"""The runs. They count steps, not time, and each returns its error and its violation."""

import math
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import nn

from benchmarks.cutest.problem import Problem
from benchmarks.cutest.solvers import run_sisqo
from benchmarks.learning import runs as learning
from benchmarks.learning.data import draw
from benchmarks.learning.tasks import Autoencoder
from benchmarks.robustness import runs as robustness
from benchmarks.robustness.problems import PROBLEMS
from benchmarks.training.methods import METHODS
from benchmarks.training.methods.base import Step, descend
from benchmarks.training.tasks import TASKS
from sisqo_torch import SISQO, Constrained, ExpectedConstraint, ObservedConstraint, SISQOAdam, SISQOGaussNewton

Figures = tuple[float, float]


def _repeat(step: Step, count: int) -> None:
    for index in range(count):
        step(index / count)


@dataclass(frozen=True)
class Inverse:
    """A run of the robustness benchmark."""

    task: str
    steps: int
    schedule: str = "cosine"
    lr: float = 1e-2
    redrawn: bool = False

    def __str__(self) -> str:
        return f"{self.task}, {self.steps}, {'redrawn' if self.redrawn else self.schedule}"

    def outcome(self, seed: int) -> Figures:
        return robustness.run(robustness.Setting(self.task, self.lr, self.schedule, self.steps, seed, self.redrawn))[:2]


@dataclass(frozen=True)
class Training:
    task: str
    steps: int
    method: str = "SISQOAdam"

    def __str__(self) -> str:
        return f"{self.task}, {self.steps}" + f", `{self.method}`" * (self.method != "SISQOAdam")

    def outcome(self, seed: int) -> Figures:
        task = TASKS[self.task]()
        step = METHODS[self.method].start(task)
        _repeat(step, self.steps)
        return task.error(), task.violation()


@dataclass(frozen=True)
class Observed:
    task: str
    steps: int

    def __str__(self) -> str:
        return f"{self.task}, {self.steps}, `Constrained`"

    def outcome(self, seed: int) -> Figures:
        found = learning.run(self.task, (), seed, self.steps)
        return found.quality, max(found.excess, 0.0)


@dataclass(frozen=True)
class Classical:
    """The error is the mean number of steps that L-BFGS takes, on problems of CUTEst."""

    steps: int
    names: tuple[str, ...] = ("BT7", "HS43", "HS72", "HS97", "HS111")

    def __str__(self) -> str:
        return f"L-BFGS's steps on {len(self.names)} classical problems"

    def outcome(self, seed: int) -> Figures:
        found = [run_sisqo(Problem(name), 1e-2, seed, self.steps) for name in self.names]
        steps = [each.steps if each.has_converged else self.steps for each in found]
        return fmean(steps), max(each.violation for each in found)


@dataclass(frozen=True)
class ZeroStart:
    """The last layer starts at zero, where the equation holds already."""

    steps: int

    def __str__(self) -> str:
        return f"Spring from zero, {self.steps}"

    def outcome(self, seed: int) -> Figures:
        task = PROBLEMS["Spring"]()
        for tensor in task.net[-1].parameters():
            nn.init.zeros_(tensor)
        optimizer = SISQOAdam(task.net.parameters(), task.constraints, 1e-2)
        step = descend(optimizer, 1e-2, task.loss)
        _repeat(step, self.steps)
        return task.error(), task.violation()


@dataclass(frozen=True)
class NoisyRow:
    """The nearest point whose mean is zero, where each step sees that mean with fresh noise."""

    steps: int

    def __str__(self) -> str:
        return f"A noisy row, {self.steps}"

    def outcome(self, seed: int) -> Figures:
        x, target, noise = torch.zeros(8, requires_grad=True), 1 + torch.randn(8), torch.zeros(())
        step = descend(SISQOAdam([x], lambda: x.mean() + noise, 0.05), 0.05, lambda: (x - target).square().sum())
        for index in range(self.steps):
            noise.normal_(std=0.3)
            step(index / self.steps)
        return x.dist(target - target.mean()).item(), x.mean().abs().item()


@dataclass(frozen=True)
class LearntLimit:
    """The VAE of the learning benchmark, with its limit as an expectation under `SISQOAdam`."""

    steps: int

    def __str__(self) -> str:
        return f"Autoencoder, {self.steps}"

    def outcome(self, seed: int) -> Figures:
        task, upper = Autoencoder(), Autoencoder.limits[1]
        batches = iter(lambda: task.images[draw()], None)
        limit = ExpectedConstraint(lambda _, images: task.on(images).values, task.net, batches, upper=upper)
        step = descend(SISQOAdam(task.net.parameters(), limit, task.lr), task.lr, lambda: task.batch().loss)
        _repeat(step, self.steps)
        divergence, error = task.result()
        return divergence, max(error.item() - upper, 0.0)


@dataclass(frozen=True)
class Portfolio:
    """The best return at a limit on its variance, for shares that add up to 1. The error is in that variance."""

    steps: int

    def __str__(self) -> str:
        return f"A portfolio, {self.steps}, `Constrained`"

    def outcome(self, seed: int) -> Figures:
        returns, deviations, most = torch.linspace(0.02, 0.2, 10), torch.linspace(0.05, 0.6, 10), 0.005
        x, rule = torch.full((10,), 0.1, requires_grad=True), ObservedConstraint(upper=most)

        def loss() -> torch.Tensor:
            surprise = (deviations * torch.randn(256, 10)) @ x
            return rule(surprise.square().mean()) - returns @ x - surprise.mean()

        step = descend(Constrained(torch.optim.Adam([x]), [rule, lambda: x.sum() - 1]), 1e-2, loss)
        _repeat(step, self.steps)
        return abs((deviations * x).square().sum().item() / most - 1), abs(x.sum().item() - 1)


@dataclass(frozen=True)
class Decay:
    """Two exponentials are fitted under a given sum of their heights, in units from 1e-8 to 1e8."""

    steps: int
    method: str

    def __str__(self) -> str:
        return f"Mixed units, {self.steps}, `{self.method}`"

    def outcome(self, seed: int) -> Figures:
        truth, t = torch.tensor([2.0, 0.5, 1.0, 4.0]).double(), torch.linspace(0, 4, 40).double()
        units = 10 ** (16 * torch.rand_like(truth) - 8)
        x = (truth * (0.5 + torch.rand_like(truth)) * units).requires_grad_()

        def curve(p: torch.Tensor) -> torch.Tensor:
            return p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp()

        def heights() -> torch.Tensor:
            return (x / units)[::2].sum() - 3

        def residuals() -> torch.Tensor:
            return curve(x / units) - curve(truth)

        def closure() -> None:
            x.grad = None
            residuals().square().sum().backward()

        optimizer = SISQO([x], heights) if self.method == "SISQO" else SISQOGaussNewton([x], heights)
        for _ in range(self.steps):
            optimizer.step(closure if self.method == "SISQO" else residuals)
        return (x / units).dist(truth).item(), heights().abs().item()


Trial = Inverse | Training | Observed | Classical | ZeroStart | NoisyRow | LearntLimit | Portfolio | Decay
DIVERGED = math.inf, math.inf
