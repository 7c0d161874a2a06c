"""One training under DDP or FSDP2, for `test_ranks` to compare with a single process."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

from sisqo_torch import Bounds, Constrained, ExpectedConstraint, ObservedConstraint
from sisqo_torch.space import whole

WAYS = ("ddp", "fsdp")


def spread(way, rank):
    """A network, the model that runs it, and this rank's batches."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(5, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    data, model = torch.randn(35, 2, 8, 5).double(), net
    if way == "ddp":
        model = nn.parallel.DistributedDataParallel(net)
    elif way == "fsdp":
        from torch.distributed.fsdp import fully_shard

        mesh = dist.init_device_mesh("cpu", (2,))
        fully_shard(net[0], mesh=mesh)
        fully_shard(net, mesh=mesh)
    return net, model, data[:, rank] if way else data.flatten(1, 2)


def weights_of(net):
    return [whole(p).detach() for p in net.parameters()]


def trained(way=None, rank=0):
    net, model, data = spread(way, rank)
    rule = ObservedConstraint(upper=0.1)
    constraints = {
        "orthonormal": lambda: net[0].weight @ net[0].weight.T - torch.eye(3).double(),
        "unit": lambda: net[2].weight.square().sum(1) - 1,
        "mean": rule,
        "box": Bounds(net[0].bias, -0.2, 0.2),
    }
    optimizer = Constrained(torch.optim.Adam(net.parameters(), 0.02), constraints)
    for step, x in enumerate(data):
        optimizer.zero_grad()
        output, weight = model(x), 20 if step == 25 else 1  # that gradient is clipped
        (weight * (output - 1).square().mean() + rule(output.mean(0))).backward()
        optimizer.step()
    restored = optimizer.restore_feasibility(1e-10).converged
    return weights_of(net), optimizer.multipliers["mean"], restored


def pulsed(way=None, rank=0):
    """Also returns the steps from one pulse of Jᵀy to the next."""
    net, model, data = spread(way, rank)
    optimizer = Constrained(torch.optim.Adam(net.parameters(), 1e-3), lambda: net[0].weight.square().sum(1) - 0.3)
    optimizer.restore_feasibility(1e-10)
    for x in data:
        optimizer.zero_grad()
        (model(x) * (9 * x[:, :2]).sin()).mean().backward()  # mostly noise
        optimizer.step()
    return weights_of(net), optimizer._problem._rows.period


def own_data(rank=None):
    """Each rank sees its own examples, and its own batches of an expectation."""
    x = nn.Linear(2, 1, bias=False).double()
    nn.init.zeros_(x.weight)
    features = torch.tensor([[1.0, 0.2], [0.3, 1.0]]).double()
    index = torch.arange(2) if rank is None else torch.tensor([rank])
    model, rule = x if rank is None else nn.parallel.DistributedDataParallel(x), ObservedConstraint(upper=1.0, size=2)
    mean = ExpectedConstraint(lambda net, batch: net(batch).mean(), model, [features[index] * -1], lower=-0.9)
    optimizer = Constrained(torch.optim.SGD(x.parameters(), 0.1), [rule, mean])
    for _ in range(1100):
        optimizer.zero_grad()
        values = model(torch.cat([torch.eye(2).double(), features[index]]))[:, 0]
        ((values[:2] - torch.tensor([3.0, 2.0])).square().sum() + rule(values[2:], index)).backward()
        optimizer.step()
    return (features @ x.weight[0]).detach()


def mismatch(rank):
    x = torch.ones(2, requires_grad=True)
    try:
        Constrained(torch.optim.SGD([x], 0.1), lambda: x.sum() - rank).step()
    except ValueError as error:
        return str(error)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.FileStore(str(folder / "store"), 2), rank=rank, world_size=2)
    results = {way: trained(way, rank) for way in WAYS} | {"own data": own_data(rank), "mismatch": mismatch(rank)}
    results |= {(way, "pulsed"): pulsed(way, rank) for way in WAYS}
    torch.save(results, folder / f"{rank}.pt")
    dist.destroy_process_group()
