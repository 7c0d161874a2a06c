"""Drape a membrane over an obstacle: the least energy that keeps it above the obstacle, and at zero on a circle.

The obstacle is an inequality at each of a thousand points, and the rim an equality.

    python examples/obstacle.py
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import Constraint, SISQOAdam
from sisqo_torch.tensorboard import attach

CONTACT = 0.4  # the radius up to which the exact membrane lies on the obstacle
TOP = CONTACT**2 * (2 - 4 * math.log(CONTACT))  # the height that makes it so


class Result(NamedTuple):
    error: float  # relative, in the 2-norm
    violation: float
    farthest_contact: float


def obstacle(points: Tensor) -> Tensor:
    return TOP - 2 * points.square().sum(1)


def exact(points: Tensor) -> Tensor:
    """Beyond the contact it is harmonic, and leaves the obstacle with the same slope."""
    radius = points.norm(dim=1)
    return torch.where(radius < CONTACT, obstacle(points), -4 * CONTACT**2 * radius.clamp_min(CONTACT).log())


def polar(radius: Tensor, turns: Tensor) -> Tensor:
    return radius[:, None] * torch.stack([(2 * math.pi * turns).cos(), (2 * math.pi * turns).sin()], 1)


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)).to(args.device)
    count = torch.arange(1000, device=args.device)
    nodes = polar((count / 1000).sqrt(), count * (math.sqrt(5) - 1) / 2 % 1)  # evenly spread, as a sunflower's seeds
    rim = polar(torch.ones(32, device=args.device), count[:32] / 32)

    def u(points: Tensor) -> Tensor:
        return net(2 * points)[:, 0]

    constraints: dict[str, Any] = {
        "obstacle": Constraint(lambda: u(nodes), lower=obstacle(nodes)),
        "rim": lambda: u(rim),
    }
    optimizer = SISQOAdam(net.parameters(), constraints, lr=1e-2)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    with SummaryWriter(args.output) as writer, trange(args.steps, unit="step") as progress:
        attach(optimizer, writer, every=10)
        for _ in progress:
            shift = torch.rand(2, 1, device=args.device)
            points = polar(((count[:512] + shift[0]) / 512).sqrt(), count[:512] * (math.sqrt(5) - 1) / 2 + shift[1])
            slope = torch.autograd.grad(u(points.requires_grad_()).sum(), points, create_graph=True)[0]
            optimizer.zero_grad()
            slope.square().mean().backward()
            optimizer.step()
            scheduler.step()

            assert (report := optimizer.report) is not None
            progress.set_postfix(violation=report.violation, active=report.active_rows, refresh=False)

    with torch.no_grad():
        found, truth = u(nodes), exact(nodes)
        violation = max((obstacle(nodes) - found).max().item(), u(rim).abs().max().item())
    touching = found - obstacle(nodes) < 2e-3
    result = Result(((found - truth).norm() / truth.norm()).item(), violation, nodes[touching].norm(dim=1).max().item())
    picture = args.output / "obstacle.png"
    draw(nodes.cpu(), found.cpu(), touching.cpu()).savefig(picture)
    print(
        f"Relative error {result.error:.1%}. Largest violation {result.violation:.1e}. Contact reaches the radius "
        f"{result.farthest_contact:.2f}, and should reach {CONTACT}.\n"
        f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(nodes: Tensor, height: Tensor, touching: Tensor) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    above, profile = figure.subplots(1, 2, width_ratios=(1, 1.3))
    figure.colorbar(above.tricontourf(*nodes.T.numpy(), height.numpy(), 20))
    above.scatter(*nodes[touching].T.numpy(), s=4, color="black")
    above.set(title="The membrane, with the points in contact", aspect="equal")
    radius = nodes.norm(dim=1).numpy()
    profile.fill_between(radius, obstacle(nodes).numpy(), -1, color="lightgrey", label="obstacle")
    profile.scatter(radius, height.numpy(), s=12, label="network")
    profile.plot(radius, exact(nodes).numpy(), color="black", linewidth=1, label="exact")
    profile.set(title="Height", xlabel="radius", xlim=(0, 1), ylim=(0, 1.05 * TOP))
    profile.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=1000, help="steps to take (default: 1000)")
    parser.add_argument("--output", type=Path, default="runs/obstacle", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
