"""A classifier for scikit-learn's 8 × 8 digits, under constraints on its weights."""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from .base import Task, perceptron

TRAINING_SIZE = 1400  # the other 397 images are the test set


class Digits(Task):
    is_classifier, tolerance = True, 1e-3

    def build(self) -> None:
        from sklearn.datasets import load_digits  # the other tasks need only torch

        pixels, classes = load_digits(return_X_y=True)
        shuffle = torch.randperm(len(classes))
        self.images, self.test_images = torch.from_numpy(pixels / 16)[shuffle].tensor_split([TRAINING_SIZE])
        self.labels, self.test_labels = torch.from_numpy(classes).long()[shuffle].tensor_split([TRAINING_SIZE])
        self.net = perceptron(64, 48, 32, 10, activation=nn.ReLU)

    def loss(self) -> Tensor:
        batch = torch.randint(TRAINING_SIZE, (64,), device=self.device)
        return cross_entropy(self.net(self.images[batch]), self.labels[batch])

    def full_loss(self) -> Tensor:
        return cross_entropy(self.net(self.images), self.labels)

    def error(self) -> float:
        mistakes = self.net(self.test_images).argmax(1).ne(self.test_labels)
        return mistakes.sum().item() / len(mistakes)


class Orthogonal(Digits):
    """The weight rows of each hidden layer are orthonormal: 1,704 constraints."""

    cuts = (48 * 49 // 2,)

    def constraints(self) -> Tensor:
        return torch.cat([gram_defect(self.net.get_parameter(name)) for name in ("0.weight", "2.weight")])


def gram_defect(weight: Tensor) -> Tensor:
    """The upper triangle of WWᵀ − I; the lower one would repeat it."""
    size = weight.shape[0]
    i, j = torch.triu_indices(size, size, device=weight.device)
    return (weight @ weight.T - torch.eye(size, dtype=weight.dtype, device=weight.device))[i, j]
