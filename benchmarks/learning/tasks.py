"""Tasks whose constraints come out of the loss's own forward pass. Seed torch, then construct one."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, kl_div, mse_loss, one_hot

from benchmarks.training.tasks.base import perceptron
from benchmarks.training.tasks.expected import FairIncome

from .data import TRAINING_SIZE, digits, draw


class Batch(NamedTuple):
    loss: Tensor
    values: Tensor
    examples: Tensor | None = None


class Task(ABC):
    steps: ClassVar[int] = 1500
    lr: ClassVar[float] = 3e-3
    limits: ClassVar[tuple[float | None, float]]
    size: ClassVar[int | None] = None
    dual_rate: ClassVar[float]  # where the search for Cooper's starts
    net: nn.Sequential

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.net.parameters()), "lr": self.lr}]

    @abstractmethod
    def batch(self) -> Batch: ...

    @abstractmethod
    def result(self) -> tuple[float, Tensor]:
        """The quality, of which less is better, and the values on the whole training set."""


class Autoencoder(Task):
    """A VAE's least KL divergence at a squared reconstruction error of 25."""

    steps, limits, dual_rate = 1000, (None, 25.0), 3e-4

    def __init__(self) -> None:
        self.images = digits()[0].images.flatten(1)
        self.net = nn.Sequential(*(perceptron(a, 96, b, activation=nn.SiLU) for a, b in ((784, 32), (16, 784))))

    def on(self, images: Tensor) -> Batch:
        centre, log_variance = self.net[0](images).chunk(2, 1)
        code = centre + (log_variance / 2).exp() * torch.randn_like(centre)
        divergence = (centre.square() + log_variance.expm1() - log_variance).sum() / 2
        return Batch(divergence / len(images), (self.net[1](code).sigmoid() - images).square().sum() / len(images))

    def batch(self) -> Batch:
        return self.on(self.images[draw()])

    def result(self) -> tuple[float, Tensor]:
        loss, values, _ = self.on(self.images)
        return loss.item(), values


class Sparse(Task):
    """A classifier with hard-concrete gates (Louizos, Welling and Kingma, 2018) keeps 15% of its weights."""

    steps, limits, dual_rate = 1000, (None, 0.15), 0.3

    def __init__(self) -> None:
        self.net = perceptron(784, 300, 100, 10, activation=nn.ReLU)
        self.gates = [nn.Parameter(1 + torch.randn(width) / 100) for width in (784, 300, 100)]

    def groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.net.parameters()), "lr": 1e-3}, {"params": self.gates, "lr": 0.05}]

    def scores(self, images: Tensor, is_random: bool) -> Tensor:
        h, gates = images.flatten(1), iter(self.gates)
        for layer in self.net:
            if isinstance(layer, nn.Linear):
                gate = next(gates)
                logits = gate + torch.rand_like(gate).logit(1e-6) if is_random else gate
                h = h * (1.2 * (1.5 * logits).sigmoid() - 0.1).clamp(0, 1)
            h = layer(h)
        return h

    def density(self) -> Tensor:
        fans = (300, 100, 10)
        kept = torch.stack([(gate + math.log(11) / 1.5).sigmoid().sum() for gate in self.gates]) @ torch.Tensor(fans)
        return kept / sum(len(gate) * fan for gate, fan in zip(self.gates, fans, strict=True))

    def batch(self) -> Batch:
        (images, labels), chosen = digits()[0], draw()
        return Batch(cross_entropy(self.scores(images[chosen], True), labels[chosen]), self.density())

    def result(self) -> tuple[float, Tensor]:
        return digits()[1].error(self.scores(digits()[1].images, False)), self.density()


class Forgetting(Task):
    """A classifier learns turned digits, within a KL divergence of 0.05 from its old self on upright ones."""

    limits, dual_rate = (None, 0.05), 0.1

    def __init__(self) -> None:
        self.upright, self.turned, self.labels = digits()[0].halved(), digits()[0].halved(1), digits()[0].labels
        self.net = perceptron(196, 128, 10, activation=nn.ReLU)
        adam = torch.optim.Adam(self.net.parameters(), 1e-2, fused=True)
        for _ in range(400):
            cross_entropy(self.net(self.upright[chosen := draw()]), self.labels[chosen]).backward()
            adam.step()
            adam.zero_grad()
        self.old = copy.deepcopy(self.net).requires_grad_(False)(self.upright).log_softmax(1)

    def divergence(self, chosen: Tensor | slice) -> Tensor:
        new = self.net(self.upright[chosen]).log_softmax(1)
        return kl_div(new, self.old[chosen], reduction="batchmean", log_target=True)

    def batch(self) -> Batch:
        return Batch(
            cross_entropy(self.net(self.turned[chosen := draw()]), self.labels[chosen]), self.divergence(draw())
        )

    def result(self) -> tuple[float, Tensor]:
        return digits()[1].error(self.net(digits()[1].halved(1))), self.divergence(slice(None))


class Fair(Task):
    """`FairIncome` of the training benchmarks, with the loss and the gaps from one batch."""

    limits, dual_rate = (-0.02, 0.02), 0.03

    def __init__(self) -> None:
        self.problem = FairIncome()
        self.net = self.problem.net

    def batch(self) -> Batch:
        problem = self.problem
        logits = problem.logits(chosen := problem.draw())
        loss = binary_cross_entropy_with_logits(logits, problem.labels[chosen])
        return Batch(loss, logits.sigmoid() @ problem.weights[chosen] / len(chosen))

    def result(self) -> tuple[float, Tensor]:
        return self.problem.error(), self.problem.statistics(slice(self.problem.size))


class EveryExample(Task):
    """The regularized training loss, with the cross-entropy of each image at most 0.5."""

    lr, limits, size, dual_rate = 1e-2, (None, 0.5), TRAINING_SIZE, 4e-4

    def __init__(self) -> None:
        self.images, self.labels = digits()[0].halved(), digits()[0].labels
        self.net = perceptron(196, 64, 10, activation=nn.ReLU)

    def on(self, index: Tensor) -> Batch:
        each = cross_entropy(self.net(self.images[index]), self.labels[index], reduction="none")
        return Batch(each.mean() + 1e-4 * sum(p.square().sum() for p in self.net.parameters()), each, index)

    def batch(self) -> Batch:
        return self.on(torch.randperm(TRAINING_SIZE)[:256])

    def result(self) -> tuple[float, Tensor]:
        loss, values, _ = self.on(torch.arange(TRAINING_SIZE))
        return loss.item(), values


class SafePolicy(Task):
    """REINFORCE steers a noisy point to a goal. The straight way crosses a hazard, in which it may spend one step."""

    steps, limits, dual_rate = 800, (None, 1.0), 0.01

    def __init__(self) -> None:
        self.net = perceptron(2, 32, 2)

    def rollouts(self, count: int) -> Batch:
        position, steps = torch.tensor([-1.0, 0.0]) + 0.2 * torch.randn(count, 2), []
        for _ in range(12):
            mean = self.net(position).tanh()
            action = (mean + 0.4 * torch.randn_like(mean)).detach()
            position = position + 0.25 * action
            distance = (position - torch.tensor([1.0, 0.0])).norm(dim=1)
            steps.append(
                (-(action - mean).square().sum(1) / (2 * 0.4**2), distance, (position.norm(dim=1) < 0.5).float())
            )
        log_probability, *outcomes = map(torch.stack, zip(*steps, strict=True))
        to_go = torch.stack(outcomes).flip(1).cumsum(1).flip(1)
        surrogates = ((to_go - to_go.mean(2, keepdim=True)) * log_probability).sum(1).mean(1)
        loss, cost = to_go[:, 0].mean(1) + (surrogates - surrogates.detach())
        return Batch(loss, cost)

    def batch(self) -> Batch:
        return self.rollouts(128)

    def result(self) -> tuple[float, Tensor]:
        loss, cost, _ = self.rollouts(50_000)
        return loss.item(), cost


class Conservation(Task):
    """A Fourier neural operator learns a step of viscous Burgers' flow, and keeps the mass of each training sample."""

    steps, lr, limits, size, dual_rate = 800, 1e-2, (-0.01, 0.01), 256, 1e-3

    def __init__(self) -> None:
        modes = torch.randn(512, 33, dtype=torch.cfloat) * 16 / (1 + torch.arange(33.0)) ** 2
        self.before = u = torch.fft.irfft(modes * 2, 64)
        for _ in range(100):
            flux = (u.square() + u.roll(-1, 1).square()) / 4 - 0.8 * (u.roll(-1, 1) - u)
            u = u - 0.1 * (flux - flux.roll(1, 1))
        self.after = u + 0.05 * torch.randn_like(u) * (torch.arange(512) < 256)[:, None]
        self.net = nn.Sequential(
            nn.Conv1d(1, 12, 1), _Fourier(12), nn.GELU(), _Fourier(12), nn.GELU(), nn.Conv1d(12, 1, 1)
        )

    def on(self, index: Tensor) -> Batch:
        predicted = self.net(self.before[index, None])[:, 0]
        return Batch(mse_loss(predicted, self.after[index]), (predicted - self.before[index]).mean(1), index)

    def batch(self) -> Batch:
        return self.on(torch.randperm(256)[:32])

    def result(self) -> tuple[float, Tensor]:
        return self.on(torch.arange(256, 512)).loss.sqrt().item(), self.on(torch.arange(256)).values


class _Fourier(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.modes, self.skip = nn.Parameter(torch.randn(width, width, 10, 2) / width**2), nn.Conv1d(width, width, 1)

    def forward(self, h: Tensor) -> Tensor:
        mixed = torch.einsum("bik,iok->bok", torch.fft.rfft(h)[..., :10], torch.view_as_complex(self.modes))
        return torch.fft.irfft(mixed, h.shape[-1]) + self.skip(h)


class RareClasses(Task):
    """† Five digits are ten times as rare as the others, and the mean loss of each digit is at most 0.1."""

    limits, dual_rate = (None, 0.1), 0.01

    def __init__(self) -> None:
        self.images, self.labels = digits()[0].halved(), digits()[0].labels
        self.chances = torch.where(self.labels < 5, 1.0, 0.1)
        self.net = perceptron(196, 24, 10, activation=nn.ReLU)

    def on(self, chosen: Tensor) -> Batch:
        each = cross_entropy(self.net(self.images[chosen]), self.labels[chosen], reduction="none")
        members = one_hot(self.labels[chosen], 10).float()
        means = (each @ members / members.sum(0).clamp_min(1)).where(members.any(0), torch.nan)
        return Batch(each.mean() + 3e-4 * sum(p.square().sum() for p in self.net.parameters()), means)

    def batch(self) -> Batch:
        return self.on(torch.multinomial(self.chances, 128, replacement=True))

    def result(self) -> tuple[float, Tensor]:
        return digits()[1].error(self.net(digits()[1].halved())), self.on(torch.arange(TRAINING_SIZE)).values


class Experts(Task):
    """† A mixture of four linear experts sends each of them a quarter of the images, to within 0.02."""

    limits, dual_rate = (-0.02, 0.02), 0.03

    def __init__(self) -> None:
        self.images, self.labels = digits()[0].halved(), digits()[0].labels
        self.net = nn.Sequential(nn.Linear(196, 4), nn.Linear(196, 40))

    def routed(self, images: Tensor) -> tuple[Tensor, Tensor]:
        gates = self.net[0](images).softmax(1)
        best = one_hot(gates.argmax(1), 4)
        scores = torch.einsum("be,bec->bc", gates * best, self.net[1](images).view(-1, 4, 10))
        return scores, (best + (gates - gates.detach())).mean(0) - 0.25

    def batch(self) -> Batch:
        scores, loads = self.routed(self.images[chosen := draw(128)])
        return Batch(cross_entropy(scores, self.labels[chosen]), loads)

    def result(self) -> tuple[float, Tensor]:
        return digits()[1].error(self.routed(digits()[1].halved())[0]), self.routed(self.images)[1]


TASKS: dict[str, type[Task]] = {task.__name__: task for task in Task.__subclasses__()}
