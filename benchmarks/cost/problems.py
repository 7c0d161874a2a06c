"""Problems whose size can be chosen freely."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.training.tasks import PoissonHard
from sisqo_torch import Constraint


class Problem(NamedTuple):
    parameters: list[nn.Parameter]
    constraint: Constraint | Callable[[], Tensor]
    loss: Callable[[], Tensor]

    @property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters)

    def step(self, optimizer: Any) -> None:
        optimizer.zero_grad()
        self.loss().backward()
        optimizer.step()


def network(width: int, points: int, device: str, shard: slice = slice(None)) -> Problem:
    """A tanh network with three hidden layers must take given values at `points` points, or at a shard of them."""
    torch.manual_seed(0)
    hidden = [layer for inputs in (8, width, width) for layer in (nn.Linear(inputs, width), nn.Tanh())]
    net = nn.Sequential(*hidden, nn.Linear(width, 1)).to(device)
    sites, batch = torch.randn(points, 8)[shard].to(device), torch.randn(32, 8).to(device)
    constraint = Constraint(lambda net, x: net(x) - x[:, :1].sin(), net, sites)
    return Problem(list(net.parameters()), constraint, lambda: (net(batch) - batch[:, 1:2]).square().mean())


def poisson(width: int, side: int, device: str, shard: slice = slice(None)) -> Problem:
    """PoissonHard with three hidden layers and side² nodes, or a shard of its nodes and boundary points."""
    torch.manual_seed(0)
    task = type("Poisson", (PoissonHard,), {"widths": (2, width, width, width, 1), "side": side})(device)
    task.nodes, task.edge, task.edge_values = task.nodes[shard], task.edge[shard], task.edge_values[shard]
    return Problem(list(task.net.parameters()), task.constraints, task.full_loss)


def ring(n: int, m: int, device: str) -> Problem:
    """Each row couples two neighbouring groups of n/m variables, so a product is O(n) at any size.

    The objective is the distance to a point, with noise in its gradient.
    """
    torch.manual_seed(0)
    x, centre = nn.Parameter(torch.rand(n, device=device) - 0.5), torch.rand(n, device=device) - 0.5

    def rows(x: Tensor) -> Tensor:
        sums = x.sin().view(-1, m).sum(0)
        return torch.add(sums, sums.roll(1), alpha=0.7)

    return Problem([x], Constraint(rows, x), lambda: (x - torch.rand_like(x).mul_(0.1).add_(centre)).square().sum() / 2)
