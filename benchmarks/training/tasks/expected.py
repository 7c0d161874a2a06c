"""Tasks whose constraints are means over the training set, of which a step sees only minibatches."""

import csv
import gzip
import math
import os
from abc import abstractmethod
from functools import cache
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot

from examples.fairness import download

from .base import Task, perceptron


class Expected(Task):
    """A binary classifier on the first `size` rows of `features`. Its error is the log loss on the rest."""

    lr = 3e-3
    size: ClassVar[int]
    limits: ClassVar[tuple[float, float]]
    tolerance: ClassVar[float] = 0.003  # a tenth of the limits' width, if that is more
    features: Tensor
    labels: Tensor

    @abstractmethod
    def statistics(self, batch: Tensor | slice) -> Tensor:
        """An estimate without bias of what must lie within `limits`."""

    def draw(self) -> Tensor:
        return torch.randint(self.size, (256,), device=self.device)

    def logits(self, batch: Tensor | slice) -> Tensor:
        return self.net(self.features[batch]).squeeze(1)

    def loss_on(self, batch: Tensor | slice) -> Tensor:
        return binary_cross_entropy_with_logits(self.logits(batch), self.labels[batch])

    def loss(self) -> Tensor:
        return self.loss_on(self.draw())

    def full_loss(self) -> Tensor:
        return self.loss_on(slice(self.size))

    def excess(self, batch: Tensor | slice) -> Tensor:
        """One value for each finite limit, which is positive beyond it."""
        values, (lower, upper) = self.statistics(batch), self.limits
        return torch.cat([sign * (values - at) for sign, at in ((-1, lower), (1, upper)) if math.isfinite(at)])

    def constraints(self) -> Tensor:
        return self.excess(slice(self.size)).relu()

    def error(self) -> float:
        return self.loss_on(slice(self.size, None)).item()


@cache
def adult() -> tuple[Tensor, Tensor, Tensor]:
    """UCI Adult (Becker and Kohavi, 1996; CC BY 4.0): features, high income, and four groups by race and sex."""
    path = Path(os.environ.get("ADULT_DATA", "results/adult.data"))
    if not path.exists():
        download(path)
    with gzip.open(path, "rt") if path.suffix == ".gz" else path.open() as file:
        table = [row for row in csv.reader(file, skipinitialspace=True) if row]
    features = []
    for column in list(zip(*table, strict=True))[:-1]:
        if column[0].isdigit():
            numbers = torch.tensor(list(map(float, column))).unsqueeze(1)
            features.append((numbers - numbers.mean()) / numbers.std())
        else:
            levels = sorted(set(column))
            features.append(one_hot(torch.tensor(list(map(levels.index, column)))))
    groups = torch.tensor([2 * (row[8] == "White") + (row[9] == "Male") for row in table])
    return torch.cat(features, 1), torch.tensor([float(row[-1] == ">50K") for row in table]), groups


class FairIncome(Expected):
    """Each group's mean predicted probability is within 0.02 of everyone's."""

    size, limits, tolerance = 26_000, (-0.02, 0.02), 0.004

    def build(self) -> None:
        order = torch.randperm(len(adult()[0]))
        self.features, self.labels, groups = (tensor[order] for tensor in adult())
        members = one_hot(groups).float()
        self.weights = members / members[: self.size].mean(0) - 1
        self.net = perceptron(self.features.shape[1], 64, 32, 1, activation=nn.ReLU)

    def statistics(self, batch: Tensor | slice) -> Tensor:
        weights = self.weights[batch]
        return self.logits(batch).sigmoid() @ weights / len(weights)


class RecallFloor(Expected):
    """A fifth of the cases are positive, and 90% of those must be flagged. The rate has no derivative."""

    size, limits = 20_000, (0.9, math.inf)

    def build(self) -> None:
        self.features = x = torch.randn(30_000, 10)
        self.labels = torch.bernoulli((2 * x[:, 0] + 1.5 * x[:, 1] * x[:, 2] + x[:, 3].square() - 3.5).sigmoid())
        self.weights = self.labels / self.labels[: self.size].mean()
        self.net = perceptron(10, 32, 32, 1, activation=nn.ReLU)

    def statistics(self, batch: Tensor | slice) -> Tensor:
        logits, weights = self.logits(batch), self.weights[batch]
        soft = logits.sigmoid()
        flagged = (logits > 0) + (soft - soft.detach())
        return (flagged @ weights / weights.sum()).unsqueeze(0)


class Successor(Expected):
    """In each of two regions, the mean KL divergence from a deployed model's predictions is at most 0.1."""

    size, limits = 20_000, (-math.inf, 0.1)

    def build(self) -> None:
        self.features = x = torch.randn(30_000, 12)
        known = 1.5 * x[:, 0] - x[:, 1] + x[:, 2].tanh()
        self.labels = torch.bernoulli((known + 2 * x[:, 3] * x[:, 4] + 2 * x[:, 5].abs() - 1.6).sigmoid())
        self.deployed = known.sigmoid()
        regions = one_hot((x[:, 3] > 0.7).long()).float()
        self.weights = regions / regions[: self.size].mean(0)
        self.net = perceptron(12, 64, 32, 1, activation=nn.SiLU)

    def statistics(self, batch: Tensor | slice) -> Tensor:
        deployed, weights = self.deployed[batch], self.weights[batch]
        entropy = torch.special.entr(deployed) + torch.special.entr(1 - deployed)
        divergence = binary_cross_entropy_with_logits(self.logits(batch), deployed, reduction="none") - entropy
        return divergence @ weights / len(weights)
