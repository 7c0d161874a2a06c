"""What a step of `SISQOGaussNewton` costs on each kind of network, in gradients of a penalty on the same points."""

import itertools
import time
from collections.abc import Callable
from statistics import median

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from benchmarks.jobs import Jobs
from benchmarks.tables import spread, table
from benchmarks.training.tasks.forward import SolvePoisson
from sisqo_torch import SISQOGaussNewton

POINTS, TURNS, SEEDS = 256, 11, (0, 1, 2)


class Scaled(nn.Module):
    """Multiplies by a trained tensor."""

    def __init__(self, *shape: int) -> None:
        super().__init__()
        self.scale = nn.Parameter(1 + 0.1 * torch.randn(shape))

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * x


class LowRank(nn.Module):
    def __init__(self, rows: int, columns: int) -> None:
        super().__init__()
        self.left, self.right = (nn.Parameter(0.1 * torch.randn(shape)) for shape in ((rows, 4), (4, columns)))

    def forward(self, weight: Tensor) -> Tensor:
        return weight + self.left @ self.right


class Snake(Scaled):
    def forward(self, x: Tensor) -> Tensor:
        return x + (self.scale * x).sin().square() / self.scale


def plain(width: int, weight: Callable[[nn.Linear], nn.Module] = lambda layer: layer) -> nn.Sequential:
    return activated(width, lambda: nn.Tanh(), weight)


def activated(
    width: int, activation: Callable[[], nn.Module], weight: Callable[[nn.Linear], nn.Module] = lambda layer: layer
) -> nn.Sequential:
    layers = [weight(nn.Linear(*pair)) for pair in itertools.pairwise((2, width, width, width, 1))]
    return nn.Sequential(*itertools.chain(*((layer, activation()) for layer in layers[:-1])), layers[-1])


def derived(rule: Callable[[int, int], nn.Module]) -> Callable[[nn.Linear], nn.Module]:
    return lambda layer: parametrize.register_parametrization(layer, "weight", rule(*layer.weight.shape))


NETWORKS: dict[str, Callable[[], nn.Sequential]] = {
    "Plain": lambda: plain(64),
    "Weight normalization": lambda: plain(64, parametrizations.weight_norm),
    "Factorized weights": lambda: plain(64, derived(lambda rows, _: Scaled(rows, 1))),
    "Adaptive slopes": lambda: activated(64, lambda: nn.Sequential(Scaled(64), nn.Tanh())),
    "LayerNorm": lambda: activated(64, lambda: nn.Sequential(nn.LayerNorm(64), nn.Tanh())),
    "Low-rank updates †": lambda: plain(64, derived(LowRank)),
    "Snake activations †": lambda: activated(64, lambda: Snake(64)),
    "Plain, with 150,000 parameters": lambda: plain(272),
    "Plain, with a million": lambda: plain(705),
}


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def cost(name: str, seed: int) -> float:
    torch.manual_seed(seed)
    task = SolvePoisson()
    task.net = NETWORKS[name]().double()
    optimizer = SISQOGaussNewton(task.net.parameters(), task.constraints)

    def residuals() -> Tensor:
        return task.residual(task.sample(POINTS))

    def gradient() -> None:
        (residuals().square().mean() + task.constraints().square().mean()).backward()

    optimizer.step(residuals)  # the first step checks the derivatives
    # The two take turns, so that a drift in the machine's speed falls on both.
    return median(
        seconds(lambda: optimizer.step(residuals)) / median(seconds(gradient) for _ in range(3)) for _ in range(TURNS)
    )


def costs(jobs: Jobs) -> str:
    found = jobs.run(cost, itertools.product(NETWORKS, SEEDS))
    rows = [[name, spread((found[name, seed] for seed in SEEDS), ".0f")] for name in NETWORKS]
    return table(["Network", "A step, in gradients"], rows)
