"""Train on several processes: fit a surface to noisy samples, with its values on the unit circle held exactly.

DistributedDataParallel averages the loss's gradient as usual. By default every rank holds all the constraints. With
`--sharded` each holds its own share of the points on the circle, which for so few is the slower choice.

    torchrun --nproc-per-node 2 examples/distributed.py [--sharded]
"""

import argparse
import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import Constraint, SISQOAdam
from sisqo_torch.tensorboard import attach

NOISE = 0.1


class Result(NamedTuple):
    error: float  # root mean square
    violation: float  # on the whole circle
    own_constraints: int


def surface(points: Tensor) -> Tensor:
    x, y = points.split(1, dim=1)
    return (2 * x).sin() * y + x**2


def train(args: argparse.Namespace, device: torch.device) -> Result:
    rank, size = dist.get_rank(), dist.get_world_size()
    torch.manual_seed(rank)  # each rank draws its own batches; DDP gives them all rank 0's weights
    net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)).to(device)
    model = DistributedDataParallel(net)
    angles = 2 * math.pi / 24 * torch.arange(24, device=device)
    circle = torch.stack([angles.cos(), angles.sin()], 1)

    own = circle[rank::size] if args.sharded else circle
    constraint = Constraint(lambda net: net(own) - surface(own), model)
    optimizer = SISQOAdam(
        model.parameters(), constraint, lr=1e-2, distributed="sharded" if args.sharded else "replicated"
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    history = []
    with ExitStack() as stack:
        if rank == 0:
            attach(optimizer, stack.enter_context(SummaryWriter(args.output)), every=10)
        for _ in trange(args.steps, unit="step", disable=rank > 0):
            points = 2 * torch.rand(64, 2, device=device) - 1
            optimizer.zero_grad()
            mse_loss(model(points), surface(points) + NOISE * torch.randn(64, 1, device=device)).backward()
            optimizer.step()
            scheduler.step()

            assert optimizer.report is not None
            history.append(optimizer.report.violation)  # over all ranks

    axis = torch.linspace(-1, 1, 64, device=device)
    grid = torch.cartesian_prod(axis, axis)
    with torch.no_grad():
        errors, violation = net(grid) - surface(grid), (net(circle) - surface(circle)).abs().max()
    result = Result(errors.square().mean().sqrt().item(), violation.item(), len(own))
    if rank == 0:
        picture = args.output / "distributed.png"
        draw(errors.view(64, 64).cpu(), circle.cpu(), history).savefig(picture)
        print(
            f"Error {result.error:.1e} and violation {result.violation:.1e}, with {result.own_constraints} of "
            f"{len(circle)} constraints on rank 0 of {size}.\n"
            f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
        )
    return result


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    device = torch.device(args.device)
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        return train(args, device)
    finally:
        dist.destroy_process_group()


def draw(errors: Tensor, circle: Tensor, history: list[float]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    square, curve = figure.subplots(1, 2)
    limit = errors.abs().max().item()
    values = errors.numpy().T
    image = square.imshow(values, origin="lower", extent=(-1, 1, -1, 1), cmap="RdBu_r", vmin=-limit, vmax=limit)
    figure.colorbar(image)
    square.plot(*circle.T, "k.", clip_on=False)
    square.set(title="Error, and the constrained points", xlabel="x", ylabel="y")
    curve.semilogy(history, linewidth=1)
    curve.set(title="Largest violation", xlabel="step")
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu", help="cuda gives each rank its own GPU")
    parser.add_argument("--steps", type=int, default=200, help="steps to take (default: 200)")
    parser.add_argument("--output", type=Path, default="runs/distributed", help="folder for the figure and logs")
    parser.add_argument("--sharded", action="store_true", help="split the constraints among the ranks")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    if "RANK" not in os.environ:
        parser.error("start it with: torchrun --nproc-per-node 2 examples/distributed.py")
    return args


if __name__ == "__main__":
    main()
