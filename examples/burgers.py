"""Solve Burgers' equation through its shock, with the initial and boundary values as hard constraints.

The equation is u_t + u u_x = (0.01/π) u_xx on −1 ≤ x ≤ 1 and 0 ≤ t ≤ 1, from u = −sin πx. `Collocation` starts
from uniform points and finds the shock by itself. There is no learning rate, weight or schedule to set.

    python examples/burgers.py
"""

import argparse
import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from numpy.polynomial.hermite import hermgauss
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import Collocation, SISQOGaussNewton
from sisqo_torch.tensorboard import attach

VISCOSITY = 0.01 / math.pi


class Result(NamedTuple):
    error: float  # relative, in the 2-norm
    violation: float


def exact(points: Tensor) -> Tensor:
    """The Cole–Hopf solution at rows (x, t), by Gauss–Hermite quadrature."""
    nodes, weights = (points.new_tensor(array) for array in hermgauss(200))
    angles = math.pi * (points[:, :1] - 2 * nodes * (VISCOSITY * points[:, 1:]).sqrt())
    shares = torch.softmax(weights.log() - angles.cos() / (2 * math.pi * VISCOSITY), dim=1)
    return -(shares * angles.sin()).sum(1)


def residual(solution: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    points = points.detach().requires_grad_()
    u = solution(points)
    u_x, u_t = torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)
    u_xx = torch.autograd.grad(u_x.sum(), points, create_graph=True)[0][:, 0]
    return u_t + u * u_x - VISCOSITY * u_xx


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    torch.set_num_threads(1)  # threads wait on each other where the cores have other work
    like = {"device": args.device, "dtype": torch.float32 if args.device == "mps" else torch.float64}
    hidden = [nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()]
    net = nn.Sequential(*hidden, nn.Linear(32, 1)).to(**like)
    x, t = torch.linspace(-1, 1, 48, **like), torch.linspace(0, 1, 25, **like)
    start, ends = torch.cartesian_prod(x, t[:1]), torch.cartesian_prod(x[[0, -1]], t[1:])

    def u(points: Tensor) -> Tensor:
        return net(torch.stack([points[:, 0], 2 * points[:, 1] - 1], 1))[:, 0]

    constraints = {"start": lambda: u(start) + (math.pi * start[:, 0]).sin(), "ends": lambda: u(ends)}
    optimizer = SISQOGaussNewton(net.parameters(), constraints)

    def sample(count: int) -> Tensor:
        return torch.stack([2 * torch.rand(count, **like) - 1, torch.rand(count, **like)], 1)

    equation = Collocation(partial(residual, u), sample)

    history = []
    with SummaryWriter(args.output) as writer, trange(args.steps, unit="step") as progress:
        attach(optimizer, writer, every=10)
        for _ in progress:
            loss = optimizer.step(equation)
            assert optimizer.report is not None
            history.append({"residual": loss.sqrt().item(), "violation": optimizer.report.violation})
            progress.set_postfix(history[-1], refresh=False)

    grid = torch.cartesian_prod(torch.linspace(-1, 1, 256, **like), torch.linspace(0, 1, 101, **like))
    with torch.no_grad():
        found, truth = u(grid).view(256, 101).cpu(), exact(grid).view(256, 101).cpu()
    result = Result(((found - truth).norm() / truth.norm()).item(), history[-1]["violation"])
    picture = args.output / "burgers.png"
    draw(found, found - truth, history).savefig(picture)
    print(
        f"Relative error {result.error:.1e}. Largest violation {result.violation:.1e}.\n"
        f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(solution: Tensor, error: Tensor, history: list[dict[str, float]]) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *maps, curves = figure.subplots(1, 3)
    for axes, title, field in zip(maps, ("Burgers' equation: u", "Error"), (solution, error), strict=True):
        limit = field.abs().max().item()
        style = {"origin": "lower", "extent": (0, 1, -1, 1), "aspect": "auto", "cmap": "RdBu_r"}
        figure.colorbar(axes.imshow(field.numpy(), vmin=-limit, vmax=limit, **style))
        axes.set(title=title, xlabel="t", ylabel="x")
    for name, label in (("residual", "root mean square residual"), ("violation", "largest violation")):
        curves.semilogy([record[name] for record in history], label=label, linewidth=1)
    curves.set(title="Training", xlabel="step")
    figure.legend(loc="outside lower right", ncols=2, frameon=False)
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=140, help="steps to take (default: 140)")
    parser.add_argument("--output", type=Path, default="runs/burgers", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
