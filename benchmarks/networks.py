"""What a step of `SISQOGaussNewton` costs on each kind of network, in gradients of a penalty on the same points."""

import argparse
import itertools
import time
from collections.abc import Callable, Sequence
from statistics import median

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from benchmarks.training.tasks.forward import SolvePoisson
from sisqo_torch import SISQOGaussNewton

POINTS = 256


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
    "plain": lambda: plain(64),
    "weight normalization": lambda: plain(64, parametrizations.weight_norm),
    "factorized weights": lambda: plain(64, derived(lambda rows, _: Scaled(rows, 1))),
    "adaptive slopes": lambda: activated(64, lambda: nn.Sequential(Scaled(64), nn.Tanh())),
    "LayerNorm": lambda: activated(64, lambda: nn.Sequential(nn.LayerNorm(64), nn.Tanh())),
    "low-rank updates": lambda: plain(64, derived(LowRank)),  # this and the next were kept out of development
    "snake activations": lambda: activated(64, lambda: Snake(64)),
    "wide": lambda: plain(272),
    "very wide": lambda: plain(705),
}


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The first call is left out, since it checks the derivatives."""
    marks = [(work(), time.process_time())[1] for _ in range(repeats + 1)]
    return median(after - before for before, after in itertools.pairwise(marks))


def cost(net: nn.Sequential) -> tuple[float, float]:
    """Return the seconds of a step, and of a gradient."""
    task = SolvePoisson()
    task.net = net.double()
    optimizer = SISQOGaussNewton(net.parameters(), task.constraints)

    def residuals() -> Tensor:
        return task.residual(task.sample(POINTS))

    gradient = seconds(lambda: (residuals().square().mean() + task.constraints().square().mean()).backward(), 9)
    return seconds(lambda: optimizer.step(residuals), 9), gradient


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    print("| network | parameters | a step, in gradients |\n| --- | --- | --- |")
    for name in args.networks:
        nets = [(torch.manual_seed(seed), NETWORKS[name]())[1] for seed in range(args.seeds)]
        ratio, size = median(a / b for a, b in map(cost, nets)), sum(map(Tensor.numel, nets[0].parameters()))
        print(f"| {name} | {size:,} | {ratio:.0f} |", flush=True)


if __name__ == "__main__":
    main()
