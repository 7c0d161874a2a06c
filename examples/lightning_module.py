"""A constraint inside a LightningModule: learn a probability density that integrates to exactly one.

The loss is the negative log-likelihood of a positive network, which without the constraint would fall for ever as the
network grows. Only `configure_optimizers` differs from an unconstrained module.

    python examples/lightning_module.py
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from sisqo_torch import Options, SISQOAdam
from sisqo_torch.tensorboard import attach

CENTRES, WIDTH = (-1.5, 1.0), 0.6  # the samples come from two equal Gaussians


class Result(NamedTuple):
    mass: float
    distance: float  # total variation, from the true density


class Density(lightning.LightningModule):
    grid: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.log_density = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1))
        self.register_buffer("grid", torch.linspace(-5, 5, 201))  # a buffer follows the module to its device

    def forward(self, x: Tensor) -> Tensor:
        return self.log_density(x[:, None])[:, 0]

    def mass(self) -> Tensor:
        return torch.trapezoid(self(self.grid).exp(), self.grid)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = -self(batch[0]).mean()
        self.log("loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> OptimizerLRScheduler:
        at_once = Options(gentle_start_steps=0)  # this loss means nothing until the constraint holds
        optimizer = SISQOAdam(self.parameters(), {"mass": lambda: self.mass() - 1}, lr=1e-2, options=at_once)
        if isinstance(self.logger, TensorBoardLogger):
            attach(optimizer, self.logger.experiment, every=10)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    samples = torch.tensor(CENTRES).repeat(4096) + WIDTH * torch.randn(8192)
    model, device = Density(), torch.device(args.device)
    trainer = lightning.Trainer(
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        max_steps=args.steps,
        logger=TensorBoardLogger(args.output, name=""),
        enable_checkpointing=False,
    )
    trainer.fit(model, DataLoader(TensorDataset(samples), batch_size=128, shuffle=True))

    grid = model.cpu().requires_grad_(False).grid
    learned = model(grid).exp()
    truth = ((grid[:, None] - torch.tensor(CENTRES)) / WIDTH).square().div(-2).exp().mean(1)
    truth /= WIDTH * math.sqrt(2 * math.pi)
    result = Result(model.mass().item(), torch.trapezoid((learned - truth).abs(), grid).item() / 2)
    picture = args.output / "lightning_module.png"
    draw(samples, grid, truth, learned).savefig(picture)
    print(
        f"The density integrates to {result.mass:.6f}, and is {result.distance:.3f} from the truth in total "
        f"variation.\nFigure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(samples: Tensor, grid: Tensor, truth: Tensor, learned: Tensor) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.hist(samples.numpy(), bins=60, density=True, color="0.85", label="samples")
    axes.plot(grid, truth, "k:", label="truth")
    axes.plot(grid, learned, label="learned")
    axes.set(title="A density constrained to integrate to 1", xlabel="x", ylabel="density")
    axes.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=600, help="steps to take (default: 600)")
    parser.add_argument("--output", type=Path, default="runs/lightning_module", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
