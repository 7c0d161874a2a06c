"""Reconstruct the temperature of a rod from noisy sensors, with the heat equation as a hard constraint.

The network obeys u_t = κu_xx at a grid of points, and u = 0 at both ends of the rod. Nobody tells it the initial
temperature: it has to fit that to the readings. `PointwiseConstraint` takes each condition at one point.

    python examples/heat_equation.py
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.func import grad
from torch.nn.functional import mse_loss
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import PointwiseConstraint, SISQOAdam
from sisqo_torch.tensorboard import attach

DIFFUSIVITY = 0.1  # κ; both x and t run from −1 to 1
NOISE = 0.05


class Result(NamedTuple):
    error: float  # relative, in the 2-norm
    violation: float
    violation_between_nodes: float


def exact(points: Tensor) -> Tensor:
    """The first two modes of the rod, each decaying at its own rate."""
    x, t = (points + 1).unbind(-1)
    return sum(((k * x).sin() * (-DIFFUSIVITY * k**2 * t).exp() for k in (math.pi / 2, math.pi)), torch.zeros_like(x))


def equation(net: nn.Module, point: Tensor) -> Tensor:
    def slopes(p: Tensor) -> tuple[Tensor, Tensor]:
        u_x, u_t = grad(lambda q: net(q)[0])(p)
        return u_x, u_t

    (u_xx, _), u_t = grad(slopes, has_aux=True)(point)
    return u_t - DIFFUSIVITY * u_xx


def cold_end(net: nn.Module, point: Tensor) -> Tensor:
    return net(point)


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)).to(args.device)
    sensors = (2 * torch.rand(400, 2) - 1).to(args.device)
    readings = exact(sensors) + NOISE * torch.randn(len(sensors)).to(args.device)
    x, t = (torch.linspace(0, math.pi, count, device=args.device).cos() for count in (17, 8))  # Chebyshev nodes
    nodes, ends = torch.cartesian_prod(x, t), torch.cartesian_prod(x[[0, -1]], t)

    constraints = {
        "equation": PointwiseConstraint(equation, net, nodes),
        "boundary": PointwiseConstraint(cold_end, net, ends),
    }
    optimizer = SISQOAdam(net.parameters(), constraints, lr=1e-2)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    history = []
    with SummaryWriter(args.output) as writer, trange(args.steps, unit="step") as progress:
        attach(optimizer, writer, every=10)
        for _ in progress:
            batch = torch.randint(len(sensors), (64,), device=args.device)
            optimizer.zero_grad()
            mse_loss(net(sensors[batch])[:, 0], readings[batch]).backward()
            optimizer.step()
            scheduler.step()

            assert optimizer.report is not None
            history.append(optimizer.report.violations)
            progress.set_postfix(history[-1], refresh=False)

    fine = torch.linspace(-1, 1, 64, device=args.device)
    grid = torch.cartesian_prod(fine, fine)
    with torch.no_grad():
        temperature, truth = net(grid)[:, 0], exact(grid)
        between = torch.vmap(lambda point: equation(net, point))(grid).abs().max()
    error = (temperature - truth).norm() / truth.norm()
    result = Result(error.item(), max(history[-1].values()), between.item())
    picture = args.output / "heat_equation.png"
    draw(temperature.view(64, 64).cpu(), (temperature - truth).view(64, 64).cpu(), history).savefig(picture)
    print(
        f"Relative error {result.error:.1%}. Largest violation {result.violation:.1e} at the nodes and "
        f"{result.violation_between_nodes:.1e} between them.\n"
        f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(temperature: Tensor, error: Tensor, history: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    for axes, title, field in zip(maps, ("Temperature", "Error"), (temperature, error), strict=True):
        limit = field.abs().max().item()
        image = axes.imshow(
            field.numpy(), origin="lower", extent=(-1, 1, -1, 1), cmap="RdBu_r", vmin=-limit, vmax=limit
        )
        axes.set(title=title, xlabel="t", ylabel="x")
        figure.colorbar(image)
    for name in history[0]:
        curves.semilogy([violations[name] for violations in history], label=name, linewidth=1)
    curves.set(title="Largest violation", xlabel="step")
    curves.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=1500, help="steps to take (default: 1500)")
    parser.add_argument("--output", type=Path, default="runs/heat_equation", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
