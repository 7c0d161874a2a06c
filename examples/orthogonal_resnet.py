"""Train torchvision's ResNet-18, BatchNorm and all, with orthonormal filters in its first residual stage.

The default data are the 8 × 8 digits that come with scikit-learn (Alpaydin and Kaynak, UCI Machine Learning
Repository). `--dataset mnist` (LeCun, Cortes and Burges) and `--dataset cifar10` (Krizhevsky) are read from `--data`,
and fetched only with `--download`; give them an accelerator and more steps.

    python examples/orthogonal_resnet.py
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.tensorboard import SummaryWriter
from torchvision import datasets, models
from tqdm import trange

from sisqo_torch import Constrained, Constraint
from sisqo_torch.tensorboard import attach

Split = tuple[Tensor, Tensor]  # images with values in [0, 1], and labels


class Result(NamedTuple):
    accuracy: float
    violation: float
    test_images: int


def gram_defect(weight: Tensor) -> Tensor:
    """WWᵀ − I, for W with one row per filter."""
    filters = weight.flatten(1)
    return filters @ filters.T - torch.eye(len(filters), device=weight.device)


def load(name: str, folder: Path, download: bool) -> list[Split]:
    """Return the training set and the test set."""
    if name == "digits":
        pixels, classes = load_digits(return_X_y=True)
        images, labels = torch.tensor(pixels / 16).float().view(-1, 1, 8, 8), torch.tensor(classes).long()
        return [(images[part], labels[part]) for part in torch.randperm(len(labels)).split(1400)]
    splits = []
    for train in (True, False):
        dataset = (datasets.MNIST if name == "mnist" else datasets.CIFAR10)(folder, train=train, download=download)
        images = torch.as_tensor(dataset.data) / 255
        images = images[:, None] if name == "mnist" else images.permute(0, 3, 1, 2)
        splits.append((images, torch.as_tensor(dataset.targets)))
    return splits


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    (images, labels), (test_images, test_labels) = load(args.dataset, args.data, args.download)
    model = models.resnet18(num_classes=10)
    # The stem for small images: ImageNet's would shrink a digit to 2 × 2 before the first block.
    model.conv1, model.maxpool = nn.Conv2d(images.shape[1], 64, 3, padding=1, bias=False), nn.Identity()
    model.to(args.device)

    weights = {name: p for name, p in model.named_parameters() if name.startswith("layer1") and p.ndim == 4}
    constraints = {name: Constraint(gram_defect, weight) for name, weight in weights.items()}
    optimizer = Constrained(torch.optim.Adam(model.parameters(), lr=1e-3, fused=True), constraints)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    history = []
    with SummaryWriter(args.output) as writer, trange(args.steps, unit="step") as progress:
        attach(optimizer, writer)
        for step in progress:
            batch = torch.randint(len(labels), (args.batch_size,))
            model.zero_grad()
            loss = cross_entropy(model(images[batch].to(args.device)), labels[batch].to(args.device))
            loss.backward()
            optimizer.step()
            scheduler.step()

            assert optimizer.report is not None
            history.append((loss.item(), optimizer.report.violation))
            writer.add_scalar("loss", history[-1][0], step + 1)
            progress.set_postfix(loss=history[-1][0], violation=history[-1][1], refresh=False)

    model.eval()
    with torch.no_grad():
        guesses = torch.cat([model(chunk.to(args.device)).argmax(1).cpu() for chunk in test_images.split(256)])
        defects = torch.stack([gram_defect(weight) for weight in weights.values()]).cpu()
    result = Result((guesses == test_labels).float().mean().item(), defects.abs().max().item(), len(guesses))
    picture = args.output / "orthogonal_resnet.png"
    draw(history, defects[0]).savefig(picture)
    print(
        f"Test accuracy {result.accuracy:.1%}. The largest entry of WWᵀ − I is {result.violation:.1e}.\n"
        f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(history: list[tuple[float, float]], defect: Tensor) -> Figure:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *curves, gram = figure.subplots(1, 3)
    for axes, title, values in zip(curves, ("Loss", "Largest violation"), zip(*history, strict=True), strict=True):
        axes.semilogy(values)
        axes.set(title=title, xlabel="step")
    limit = defect.abs().max().item()
    figure.colorbar(gram.imshow(defect.numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit))
    gram.set(title="$WW^T - I$ of one layer", xlabel="filter", ylabel="filter")
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=100, help="steps to take (default: 100)")
    parser.add_argument("--output", type=Path, default="runs/orthogonal_resnet", help="folder for the figure and logs")
    parser.add_argument("--batch-size", type=int, default=32, help="images per step (default: 32)")
    parser.add_argument("--dataset", choices=("digits", "mnist", "cifar10"), default="digits")
    parser.add_argument("--data", type=Path, default="data", help="torchvision's root folder (default: data)")
    parser.add_argument("--download", action="store_true", help="fetch the data set if it is not in that folder")
    args = parser.parse_args(argv)
    if args.steps < 1 or args.batch_size < 2:
        parser.error("--steps must be at least 1, and --batch-size at least 2 for BatchNorm")
    return args


if __name__ == "__main__":
    main()
