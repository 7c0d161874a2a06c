"""Predict income while each group's mean prediction stays near everyone's, and see what tighter limits cost.

The data is Adult (Becker and Kohavi, 1996; UCI Machine Learning Repository, https://doi.org/10.24432/C5XW20; CC BY
4.0). The four groups are by sex, and by whether the race is recorded as white. The gaps are means over the training
set, of which a step sees one minibatch.

    python examples/fairness.py                     # downloads the data, 4 MB
    python examples/fairness.py --data adult.data
"""

import argparse
import csv
import gzip
import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import Constrained, ObservedConstraint
from sisqo_torch.tensorboard import attach

URL = "https://archive.ics.uci.edu/ml/machine-learning-databases/adult/adult.data"
SHA256 = "5b00264637dbfec36bdeaab5676b0b309ff9eb788d63554ca0a249491c86603d"
RACE, SEX = 8, 9  # columns


class People(NamedTuple):
    features: Tensor
    high_income: Tensor
    groups: Tensor  # one column for each


class Result(NamedTuple):
    limit: float
    gap: float  # the largest, on the whole training set
    test_gap: float
    test_loss: float


def read(path: Path) -> People:
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        *columns, income = zip(*filter(None, csv.reader(file, skipinitialspace=True)), strict=True)
    pieces = []
    for column in columns:
        levels = {level: index for index, level in enumerate(sorted(set(column)))}
        if all(map(str.isdigit, levels)):
            pieces.append(torch.tensor([[float(entry)] for entry in column]))
            pieces[-1] = (pieces[-1] - pieces[-1].mean()) / pieces[-1].std()
        else:
            pieces.append(one_hot(torch.tensor([levels[entry] for entry in column])))
    white, male = (
        torch.tensor([entry == level for entry in columns[i]]) for i, level in ((RACE, "White"), (SEX, "Male"))
    )
    labels = torch.tensor([float(entry.startswith(">")) for entry in income])
    return People(torch.cat(pieces, 1), labels, one_hot(2 * white + male, 4).float())


def batches(people: People) -> Iterator[People]:
    while True:
        chosen = torch.randint(len(people.features), (256,))
        yield People(*(column[chosen] for column in people))


def gaps(logits: Tensor, people: People) -> Tensor:
    """Each group's mean prediction less everyone's. It is NaN for a group that is absent, which is skipped."""
    predicted = logits.sigmoid()
    return predicted @ people.groups / people.groups.sum(0) - predicted.mean()


def loss(logits: Tensor, people: People) -> Tensor:
    return binary_cross_entropy_with_logits(logits, people.high_income)


def train(training: People, test: People, limit: float, args: argparse.Namespace) -> Result:
    torch.manual_seed(0)
    layers = nn.Linear(training.features.shape[1], 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1)
    net = nn.Sequential(*layers).to(args.device)

    fair = ObservedConstraint(lower=-limit, upper=limit)
    optimizer = Constrained(torch.optim.Adam(net.parameters(), lr=3e-3), {"gaps": fair})
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.steps)

    with SummaryWriter(args.output / f"limit{limit:g}") as writer:
        attach(optimizer, writer, every=10)
        for _, batch in zip(trange(args.steps, unit="step", desc=f"limit {limit:g}"), batches(training), strict=False):
            optimizer.zero_grad()
            logits = net(batch.features)[:, 0]
            (loss(logits, batch) + fair(gaps(logits, batch))).backward()
            optimizer.step()
            scheduler.step()

    with torch.no_grad():
        gap, test_gap = (gaps(net(people.features)[:, 0], people).abs().max().item() for people in (training, test))
        return Result(limit, gap, test_gap, loss(net(test.features)[:, 0], test).item())


def download(path: Path) -> None:
    with urlopen(URL, timeout=60) as response:
        content = response.read()
    if hashlib.sha256(content).hexdigest() != SHA256:
        raise OSError(f"The file at {URL} is not the Adult data that this was written for: its checksum differs.")
    path.parent.mkdir(parents=True, exist_ok=True)
    (part := path.with_suffix(".part")).write_bytes(content)
    part.replace(path)


def main(argv: Sequence[str] | None = None) -> list[Result]:
    args = parse(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    if not (path := args.data or args.output / "adult.data").exists():
        download(path)
    people = read(path)
    order = torch.randperm(len(people.features), generator=torch.Generator().manual_seed(0))
    parts = order.tensor_split([len(order) * 4 // 5])
    training, test = (People(*(column[part].to(args.device) for column in people)) for part in parts)

    results = [train(training, test, limit, args) for limit in args.limits]
    picture = args.output / "fairness.png"
    draw(results).savefig(picture)
    for limit, gap, test_gap, test_loss in results:
        print(f"Limit {limit:g}: largest gap {gap:.3f}, and {test_gap:.3f} on the test set. Test loss {test_loss:.3f}.")
    print(f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}")
    return results


def draw(results: list[Result]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    cost, met = figure.subplots(1, 2)
    limits, training, test, losses = zip(*sorted(results), strict=True)
    cost.plot(limits, losses, marker="o")
    cost.set(title="What a limit costs", xlabel="limit on each gap", ylabel="test log loss")
    met.plot(limits, limits, color="grey", linestyle=":", label="limit")
    met.plot(limits, training, marker="o", label="training set")
    met.plot(limits, test, marker="s", label="test set")
    met.set(title="The largest gap", xlabel="limit on each gap")
    met.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, help="adult.data, which may be gzipped (default: download it)")
    parser.add_argument(
        "--limits", nargs="+", type=float, default=[0.01, 0.02, 0.05, 0.1, 0.2], help="one run for each"
    )
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=1000, help="steps in each run (default: 1000)")
    parser.add_argument("--output", type=Path, default="runs/fairness", help="folder for the figure and logs")
    args = parser.parse_args(argv)
    if args.steps < 1 or not all(0 <= limit < math.inf for limit in args.limits):
        parser.error("--steps must be at least 1, and --limits finite and at least 0")
    if args.data and not args.data.is_file():
        parser.error(f"--data: there is no file {args.data}")
    return args


if __name__ == "__main__":
    main()
