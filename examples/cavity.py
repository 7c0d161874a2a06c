"""Solve the flow in a lid-driven cavity, and compare it with the table of Ghia, Ghia and Shin (1982).

The fluid in the unit square obeys the steady Navier–Stokes equations at Reynolds number 100. The lid slides at speed 1
and the other walls are at rest, so the velocity jumps at the two upper corners. The network is given the angles around
them, which lets it jump too. `Collocation` chooses the points, and the walls are hard constraints.

    python examples/cavity.py
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import Collocation, SISQOGaussNewton
from sisqo_torch.tensorboard import attach

REYNOLDS = 100.0
# Heights on the vertical centre line, in 128ths, and the horizontal velocity there.
GHIA = {
    7: -0.03717, 8: -0.04192, 9: -0.04775, 13: -0.06434, 22: -0.10150, 36: -0.15662, 58: -0.21090, 64: -0.20581,
    79: -0.13641, 94: 0.00332, 109: 0.23151, 122: 0.68717, 123: 0.73722, 124: 0.78871, 125: 0.84123,
}  # fmt: skip


def from_corners(points: Tensor) -> tuple[Tensor, Tensor]:
    """The distances from the two upper corners, across and down."""
    return torch.stack([points[:, 0], 1 - points[:, 0]], 1), 1 - points[:, 1:]


class Flow(nn.Module):
    """Points ↦ the two velocities and the pressure."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [nn.Linear(6, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh()]
        self.layers = nn.Sequential(*hidden, nn.Linear(24, 3))

    def forward(self, points: Tensor) -> Tensor:
        across, down = from_corners(points)
        radii = torch.hypot(across, down)
        flow = self.layers(torch.cat([2 * points - 1, torch.atan2(down, across), radii], 1))
        # The pressure grows like 1/r towards each of those corners.
        return torch.cat([flow[:, :2], flow[:, 2:] / (10 * radii.prod(1, keepdim=True))], 1)


def residual(flow: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Continuity and momentum, weighted to stay finite at the corners."""

    def gradient(values: Tensor) -> Tensor:
        return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

    nearness, points = torch.hypot(*from_corners(points)).prod(1), points.detach().requires_grad_()
    state = flow(points)
    *velocities, pressure = map(gradient, state.unbind(1))
    equations = [nearness * (velocities[0][:, 0] + velocities[1][:, 1])]
    for axis, slopes in enumerate(velocities):
        laplacian = gradient(slopes[:, 0])[:, 0] + gradient(slopes[:, 1])[:, 1]
        equations.append(nearness**2 * ((state[:, :2] * slopes).sum(1) + pressure[:, axis] - laplacian / REYNOLDS))
    return torch.stack(equations, 1)


def main(argv: Sequence[str] | None = None) -> float:
    """Return the largest difference from the table."""
    args = parse(argv)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    like = {"device": args.device, "dtype": torch.float32 if args.device == "mps" else torch.float64}
    flow, ends = Flow().to(**like), torch.tensor([0.0, 1.0], **like)
    line = (1 - torch.linspace(0, torch.pi, 26, **like)[1:-1].cos()) / 2
    walls = torch.cat([torch.cartesian_prod(ends, line), torch.cartesian_prod(line, ends[:1])])
    lid = torch.cartesian_prod(line, ends[1:])
    constraints = {"walls": lambda: flow(walls)[:, :2], "lid": lambda: flow(lid)[:, :2] - ends.flip(0)}
    optimizer = SISQOGaussNewton(flow.parameters(), constraints)
    equations = Collocation(lambda points: residual(flow, points), lambda count: torch.rand(count, 2, **like))
    with SummaryWriter(args.output) as writer:
        attach(optimizer, writer, every=10)
        for _ in trange(args.steps, unit="step"):
            optimizer.step(equations)

    axis = torch.linspace(0, 1, 129, **like)
    with torch.no_grad():
        field = flow(torch.cartesian_prod(axis, axis))[:, :2].view(129, 129, 2).cpu()
    difference = max(abs(field[64, height, 0].item() - u) for height, u in GHIA.items())
    draw(field).savefig(picture := args.output / "cavity.png")
    print(f"Largest difference from the table: {difference:.4f} of the lid's speed.\nFigure: {picture}")
    return difference


def draw(field: Tensor) -> Figure:
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    (streams, profile), axis = figure.subplots(1, 2), torch.arange(129).numpy() / 128
    u, v = field.permute(2, 1, 0).numpy()
    streams.streamplot(axis, axis, u, v, color=field.norm(dim=2).T.nan_to_num().numpy(), density=1.4, linewidth=0.8)
    streams.set(title="Streamlines", xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    profile.plot(u[:, 64], axis, label="the network")
    profile.plot(list(GHIA.values()), axis[list(GHIA)], "o", label="Ghia, Ghia and Shin")
    profile.set(title="Along x = 0.5", xlabel="horizontal velocity", ylabel="y")
    profile.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=100, help="steps to take (default: 100)")
    parser.add_argument("--output", type=Path, default="runs/cavity", help="folder for the figure and logs")
    return parser.parse_args(argv)


if __name__ == "__main__":
    main()
