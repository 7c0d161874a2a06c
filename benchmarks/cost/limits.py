"""What idle rows, bounds and expectations add to a step."""

from collections.abc import Callable
from typing import Any

import torch

from benchmarks.training.methods import expectations, own
from benchmarks.training.methods.base import Step, descend
from benchmarks.training.tasks.base import perceptron
from benchmarks.training.tasks.expected import FairIncome
from sisqo_torch import Bounds, Constraint, SISQOAdam

from .meters import Stopwatch
from .report import Figure, Section, milliseconds
from .step import TURN

Build = Callable[[], Step]


class FourGroups(FairIncome):
    """Random data of Adult's width."""

    def __init__(self, device: str, examples: int) -> None:
        self._examples = examples
        super().__init__(device)

    def build(self) -> None:
        self.features = torch.randn(self._examples, 108)
        self.labels = torch.bernoulli(self.features[:, 0].sigmoid())
        groups = torch.bucketize(self.features[:, :2].sum(1), torch.tensor([-1.0, 0.0, 1.0]))
        self.weights = 4 * torch.nn.functional.one_hot(groups).float() - 1
        self.net = perceptron(108, 64, 32, 1, activation=torch.nn.ReLU)

    def draw(self) -> torch.Tensor:
        return torch.randint(self._examples, (256,), device=self.device)


def fit(device: str, side: int, how: str) -> Step:
    """A bump, which is capped just under its top at `side`² points."""
    net = perceptron(2, 32, 32, 1).to(device)
    grid = torch.cartesian_prod(*2 * [torch.linspace(-1, 1, side, device=device)])

    def loss() -> torch.Tensor:
        x = 2 * torch.rand(128, 2, device=device) - 1
        return (net(x)[:, 0] - (-2 * x.square().sum(1)).exp()).square().mean()

    if how == "penalty":
        adam = torch.optim.Adam(net.parameters(), fused=True)
        return descend(adam, 1e-2, lambda: loss() + 100 * (net(grid) - 0.9).relu().square().mean())
    constraints: dict[str, Any] = {
        "rows": Constraint(lambda: net(grid), upper=0.9),
        "bounds": Bounds(net.parameters(), -0.5, 0.5),
    }
    return descend(SISQOAdam(net.parameters(), constraints.get(how, [])), 1e-2, loss)


def per_step(builds: tuple[Build, Build], steps: int, device: str) -> list[float]:
    runs = []
    for build in builds:
        torch.manual_seed(1)
        runs.append((build(), Stopwatch(device)))
        runs[-1][0](0.0)
    for first in range(0, steps, TURN):
        for step, watch in runs:
            with watch:
                for index in range(first, first + TURN):
                    step(index / steps)
    return [watch.seconds / steps for _, watch in runs]


def run(device: str, quick: bool) -> Section:
    steps, side, small, large = (TURN, 12, 300, 3000) if quick else (600, 100, 10_000, 1_000_000)
    pairs: dict[str, tuple[Build, Build]] = {
        f"{side**2:,} rows, over a hinge penalty": (
            lambda: fit(device, side, "rows"),
            lambda: fit(device, side, "penalty"),
        ),
        "bounds on every parameter, over none": (lambda: fit(device, 2, "bounds"), lambda: fit(device, 2, "none")),
        "four expectations, over descent-ascent": (
            lambda: own.adam(FourGroups(device, small)),
            lambda: expectations.descent_ascent(FourGroups(device, small), FourGroups.lr, 0.03),
        ),
        f"those on {large:,} examples, over {small:,}": (
            lambda: own.adam(FourGroups(device, large)),
            lambda: own.adam(FourGroups(device, small)),
        ),
    }
    times = {name: per_step(builds, steps, device) for name, builds in pairs.items()}
    return Section(
        "Limits, bounds and expectations",
        f"Means over {steps} steps of `SISQOAdam` with cosine decay. Descent-ascent is Cooper's.",
        ["comparison", "first (ms)", "second (ms)"],
        [[name, *map(milliseconds, pair)] for name, pair in times.items()],
        [Figure(name, first / second) for name, (first, second) in times.items()],
    )
