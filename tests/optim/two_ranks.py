"""Scenarios for two processes. Each returns what it saw, and `test_distributed` judges it.

Starting a process takes far longer than a scenario, so one pair of processes runs them all.
"""

import copy
import datetime
import functools
import io
import itertools
import sys
import traceback
import warnings
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import sisqo_torch
from sisqo_torch import (
    SISQO,
    Bounds,
    Collocation,
    Constraint,
    ConstraintWarning,
    ExpectedConstraint,
    Options,
    SISQOAdam,
    SISQOGaussNewton,
)
from sisqo_torch.checkpoint.store import find_record
from sisqo_torch.qp.face_search import Found, without_worst
from sisqo_torch.ranks import ProcessGroupRanks
from tests.derivatives.operations import OldStyleSine
from tests.support import Regression, at_once, declare, residual, vector

POINTS, STEPS = 5, 3
SHARDS = {
    "uneven": [slice(0, 2), slice(2, 5)],
    "first empty": [slice(0, 0), slice(0, 5)],
    "last empty": [slice(0, 5), slice(0, 0)],
}
SETTINGS = {
    "SISQO": (SISQO, {"jacobian": "matrix_free"}),
    "Adam": (SISQOAdam, {"jacobian": "matrix_free"}),
    "Adam, gentle": (SISQOAdam, {"jacobian": "matrix_free", "options": Options()}),
    "L-BFGS": (SISQO, {"jacobian": "matrix_free", "hessian": "lbfgs", "lipschitz": "estimate"}),
    "callable H": (SISQO, {"jacobian": "matrix_free", "hessian": lambda v: 2 * v}),
    "paper": (SISQO, {"lipschitz": "estimate", "options": Options.paper()}),
    "SISQO, dense": (SISQO, {"jacobian": "dense"}),
    "Adam, dense": (SISQOAdam, {"jacobian": "dense"}),
}
# (setting, kind of declaration, shards or None for replicated constraints)
TRAININGS = [
    ("SISQO", "Constraint", None),
    ("SISQO, dense", "callable", None),
    ("Adam", "callable", None),
    ("Adam, dense", "Constraint", None),
    ("Adam, dense", "PointwiseConstraint", None),
    ("L-BFGS", "callable", None),
    ("SISQO", "Constraint", "uneven"),
    ("SISQO", "callable", "last empty"),
    ("Adam", "callable", "uneven"),
    ("Adam", "PointwiseConstraint", "first empty"),
    ("Adam, gentle", "Constraint", "uneven"),
    ("L-BFGS", "callable", "uneven"),
    ("callable H", "callable", "first empty"),
    ("paper", "callable", "uneven"),
]
SHARES = [(200, 400), (0, 600)]
# (residuals on each rank, bytes, shards of the constraints)
SQUARES = [((3, 5), 2**28, None), ((0, 8), 2**28, "uneven"), ((40, 24), 2**28, None), ((40, 24), 8 * 700, "uneven")]
LIMITED = [("SISQO", None), ("SISQO", 120), ("SISQOAdam", 120), ("SISQOAdam", 200)]
ANY_ORDER = [("SISQO", "auto"), ("SISQOAdam", "auto"), ("SISQOAdam", "matrix_free"), ("SISQOGaussNewton", "auto")]
MODES = ["replicated", "sharded"]
MISMATCHES = ["values", "order", "size", "parameters", "gradients"]
FAULTS = [
    "NaN value",
    "NaN gradient",
    "NaN derivative",
    "raises at once",
    "raises at a trial",
    "raises in a product",
    "raises in the preconditioner",
    "raises in H",
]


class Training:
    """With `rank=None`, one process does the work of both."""

    def __init__(self, rank, setting="Adam", kind="callable", shards=None, fn=residual, **changes):
        method, arguments = SETTINGS[setting]
        self.problem = problem = Regression("cpu", torch.float64, points=POINTS)
        self.net = problem.net
        if rank is not None:
            self.net, problem.batches = DistributedDataParallel(problem.net), problem.batches.chunk(2, dim=1)[rank]
            if shards:
                problem.points, arguments = problem.points[SHARDS[shards][rank]], arguments | {"distributed": "sharded"}
        constraint = declare(kind, fn, self.net, problem.points)
        self.optimizer = method(
            self.net.parameters(), constraint, **{"lr": 0.02, "options": at_once()} | arguments | changes
        )

    def run(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        return self.problem.values()

    def closure(self):
        self.optimizer.zero_grad()
        self.problem.loss(self.optimizer.report.step if self.optimizer.report else 0, self.net).backward()


def train(rank, *case):
    training = Training(rank, *case)
    values = training.run(STEPS)
    violation, multipliers = training.optimizer.report.violation, training.optimizer.multipliers.flatten()
    converged = training.optimizer.restore_feasibility(1e-3).converged
    return {
        "values": values,
        "violation": violation,
        "y": multipliers,
        "restored": training.problem.values(),
        "converged": converged,
    }


def least_squares(rank, counts, budget, shards):
    problem = Regression("cpu", torch.float64, points=POINTS)
    net, x, arguments = problem.net, problem.batches.flatten(0, 1)[: sum(counts)], {"jacobian": "matrix_free"}
    if rank is not None:
        net, x = DistributedDataParallel(net), x.split(counts)[rank]
        if shards:
            problem.points, arguments["distributed"] = problem.points[SHARDS[shards][rank]], "sharded"
    options = Options(memory_budget=budget, kappa=1e-9, normal_tolerance=1e-9, row_scaling=False)
    optimizer = SISQOGaussNewton(net.parameters(), problem.constraint(), options=options, **arguments)
    losses = [optimizer.step(lambda: net(x) - x[:, :1].sin()) for _ in range(STEPS)]
    values = problem.values()
    message = message_of(lambda: optimizer.step(lambda: (net(x) - x[:, :1].sin()) * (1 / (1 - (rank or 0)))))
    return {"values": values, "losses": torch.stack(losses), "message": message}


def collocated(rank):
    """A line through a parabola, from points that each rank draws, and its error bars from each rank's own data."""
    line = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    torch.manual_seed(rank)
    optimizer = SISQOGaussNewton([line])

    def misfit(x):
        return line[0] + line[1] * x - x**2

    for _ in range(40):
        optimizer.step(Collocation(misfit, lambda count: torch.rand(count, dtype=torch.float64)))
    x = torch.linspace(0, 1, 12, dtype=torch.float64).tensor_split([5])[rank]
    return {"line": line.detach(), "covariance": optimizer.covariance(lambda: misfit(x), line, noise=1.0)}


def limited(rank, method, shards, rows=200):
    """A cap that binds at many points and a bound that binds too. The second shard has no row that does."""
    problem = Regression("cpu", torch.float64, points=rows)
    net, points = problem.net, problem.points[problem.points[:, 0].argsort(descending=True)]
    arguments = {"jacobian": "matrix_free" if shards else "auto"}
    if rank is not None and shards:
        points, arguments["distributed"] = points.tensor_split([shards])[rank], "sharded"
    constraints = [Constraint(lambda: net(points), upper=0.3), Bounds(net[2].weight, -0.3, 0.3)]
    lr = 0.1 if method == "SISQO" else 0.03  # at 0.1, rounding alone moves Adam's final loss by a third
    optimizer = getattr(sisqo_torch, method)(net.parameters(), constraints, lr=lr, options=at_once(), **arguments)
    scheduler, x = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 40), problem.batches.flatten(0, 1)
    for _ in range(40):
        optimizer.zero_grad()
        (loss := (net(x) - x[:, :1]).square().mean()).backward()
        optimizer.step()
        scheduler.step()
    converged, excess = optimizer.restore_feasibility(1e-9).converged, net(problem.points).max().item() - 0.3
    return {"values": problem.values(), "loss": loss.item(), "converged": converged, "excess": excess}


def expected(rank, mode):
    """The ranks' data have the means 1 and 3, in batches of 4 and of 12."""
    torch.manual_seed(rank)
    x, state = torch.zeros(2, requires_grad=True), {"fails": False}
    batches = iter(lambda: 1 + 2 * rank + 0.1 * torch.randn(4 + 8 * rank) * (1 / (1 - state["fails"] * rank)), None)
    optimizer = SISQO([x], ExpectedConstraint(lambda x, b: x[0] - b.mean(), x, batches), lr=0.1, distributed=mode)
    for _ in range(60):
        x.grad = x.detach() - 1
        optimizer.step()
    found = {"values": x.tolist(), "report": optimizer.report.estimates, "y": optimizer.multipliers.item()}
    state["fails"] = True
    return found | {"message": message_of(optimizer.step)}


def message_of(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "no error"


def resume(rank, shards):
    first, second, buffer = Training(rank, shards=shards), Training(rank, shards=shards), io.BytesIO()
    first.run(2)
    torch.save([first.net.state_dict(), first.optimizer.state_dict()], buffer)
    weights, state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    second.net.load_state_dict(weights)
    second.optimizer.load_state_dict(state)
    borrowed = [state]
    dist.broadcast_object_list(borrowed)
    message = message_of(lambda: Training(rank, shards=shards).optimizer.load_state_dict(borrowed[0]))
    return {"straight": first.run(2), "resumed": second.run(2), "first rank's state": message}


def mismatch(rank, what):
    training = Training(rank)
    training.closure()
    points, bias = training.problem.points, training.problem.net[0].bias
    if rank == 1:
        changes = {
            "values": (points, points + 1e-6),
            "order": (points, points.flip(0)),
            "size": (points, points[1:]),
            "parameters": (bias, bias + 1e-6),
            "gradients": (bias.grad, bias.grad + 1e-6),
        }
        tensor, value = changes[what]
        tensor.data = value.detach()
    return message_of(training.optimizer.step)


def rounding(rank):
    """Ranks whose kernels round differently, at a point where c is nothing but rounding."""
    training = Training(rank, "SISQO, dense", fn=lambda net, x: residual(net, x) + rank * 3e-16)
    training.optimizer.restore_feasibility(1e-14)
    return training.run(2)


def any_order(rank, method, jacobian):
    """Each rank adds large terms up in its own order, under limits that many nearly equal rows reach together."""
    problem, generator = Regression("cpu", points=200), torch.Generator().manual_seed(rank)
    net, x = problem.net, problem.batches.flatten(0, 1)
    shares = torch.rand(16).softmax(0)

    def heights():
        terms = (300 + net(problem.points)) * shares
        return terms[:, torch.randperm(16, generator=generator)].sum(1) - 300

    constraints = [Constraint(heights, upper=0.3), Bounds(net[2].weight, -0.3, 0.3)]
    arguments = {"lr": 0.03, "options": at_once(), "jacobian": jacobian}
    optimizer = getattr(sisqo_torch, method)(net.parameters(), constraints, **arguments)
    for _ in range(30):
        if method == "SISQOGaussNewton":
            optimizer.step(lambda: net(x) - x[:, :1])
        else:
            optimizer.step(lambda: (optimizer.zero_grad(), (net(x) - x[:, :1]).square().mean().backward()))
    changes, sides = (record := find_record(optimizer.state))["changes"]["frequency"], record["warm_start"]["sides"]
    converged = optimizer.restore_feasibility(1e-3).converged
    return {"values": problem.values(), "sides": sides, "changes": changes, "converged": converged}


def worst_row(rank, mode):
    """The same row is the most wrong on both ranks, by a little more on the second."""
    duals = torch.tensor([-1.0, -2.0 - 1e-6 * rank])
    found = Found(torch.ones(2), duals, duals < 0, torch.zeros(2), None)
    return without_worst(found, ProcessGroupRanks(None, mode == "sharded", torch.device("cpu"))).tolist()


def fault(rank, mode, name):
    armed, calls = [], itertools.count()

    def strike(when):
        if armed == [when]:
            raise ZeroDivisionError("planted")

    class Fragile(OldStyleSine):
        @staticmethod
        def backward(ctx, grad):
            strike("raises in a product")
            return OldStyleSine.backward(ctx, grad) * (torch.nan if armed == ["NaN derivative"] else 1)

    def fn(net, x):
        strike("raises at once")
        if armed and next(calls):
            strike("raises at a trial")
        return Fragile.apply(residual(net, x) / 4) * (torch.nan if armed == ["NaN value"] else 1)

    operators = {
        "raises in the preconditioner": {"preconditioner": lambda w: strike(name) or w},
        "raises in H": {"setting": "SISQO", "hessian": lambda v: strike(name) or v},
    }
    shards = "uneven" if mode == "sharded" else None
    training = Training(rank, shards=shards, fn=fn, **operators.get(name, {}))
    before = training.run(1)
    state = copy.deepcopy(training.optimizer.state_dict())
    training.closure()
    if rank == 1:
        armed.append(name)
        if name == "NaN gradient":
            training.problem.net[0].bias.grad[0] = torch.nan
    message = message_of(training.optimizer.step)
    armed.clear()
    states = [state, training.optimizer.state_dict()]
    return {"message": message, "values": [before, training.problem.values(), training.run(1)], "states": states}


def collectives(rank, mode):
    """The sizes of the collectives in a second step whose two solves each take 4, and then 8, iterations."""
    found = {}
    for limit in (4, 8):
        x, scales = torch.ones(60, dtype=torch.float64, requires_grad=True), torch.logspace(0, 1.5, 50)
        x.grad, rows = (
            torch.linspace(1, 2, 60).double(),
            torch.arange(50).chunk(2)[rank] if mode == "sharded" else slice(50),
        )
        options = at_once(
            kappa=1e-9,
            normal_tolerance=1e-9,
            max_krylov_iterations=limit,
            check_every=1,
            row_scaling=False,
            correction=False,
        )
        constraint = functools.partial(lambda x, scales, rows: (scales * x[:50])[rows], x, scales, rows)
        optimizer = SISQO(
            [x], constraint, jacobian="matrix_free", preconditioner=None, options=options, distributed=mode
        )
        optimizer.step()
        spies = {name: mock.Mock(wraps=getattr(dist, name)) for name in ("all_reduce", "all_gather", "broadcast")}
        with mock.patch.multiple(dist, **spies):
            optimizer.step()
        report = optimizer.report
        found[limit] = {name: spy.call_count for name, spy in spies.items()} | {
            "iterations": report.cg_iterations + report.minres_iterations,
            "long": sum(call.args[0].numel() >= len(x) for call in spies["all_reduce"].call_args_list),
        }
    return found


def sketched(rank, shards):
    """Train with slow solves until the Nyström preconditioner, which is built across the shards, is in use."""
    x, scales = torch.ones(40, dtype=torch.float64, requires_grad=True), torch.logspace(0, -1, 40).double()
    matrix = torch.randn(25, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * scales
    matrix = matrix if rank is None else matrix.view(POINTS, -1, 40)[SHARDS[shards][rank]].flatten(0, 1)
    options = at_once(kappa=1e-6, normal_tolerance=1e-6, max_krylov_iterations=10)
    distributed = "off" if rank is None else "sharded"
    optimizer = SISQO([x], lambda: matrix @ x, 0.1, jacobian="matrix_free", options=options, distributed=distributed)
    x.grad = torch.ones_like(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)
        for _ in range(50):
            optimizer.step()
            if optimizer.report.preconditioner:
                break
    return {"values": x.detach(), "preconditioner": optimizer.report.preconditioner}


def sampled(rank, shares):
    """Train on many smooth rows until a sample of them, drawn across the shards, preconditions the solves."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1))
    everywhere = torch.linspace(-2, 2, 600)[:, None]
    x = everywhere.split(list(shares))[rank]
    optimizer = SISQOAdam(net.parameters(), lambda: net(x) - (2 * x).sin(), options=at_once(), distributed="sharded")
    for _ in range(60):
        optimizer.step()
    violation = (net(everywhere) - (2 * everywhere).sin()).abs().max().item()
    return {"values": vector(net.parameters()), "route": optimizer.report.preconditioner, "violation": violation}


def redrawn(rank):
    """Only the second rank's points change."""
    training = Training(rank, shards="uneven")
    training.run(2)
    if rank == 1:
        training.problem.points.add_(0.5)
    return {"values": training.run(2), "seen": find_record(training.optimizer.state)["changes"]["frequency"] > 0}


def failing_closure(rank):
    training = Training(rank)
    before = training.run(1)
    training.closure()
    message = message_of(lambda: training.optimizer.step(lambda: 1 / (1 - rank)))
    return {"message": message, "values": [before, training.problem.values(), training.run(1)]}


def zero_redundancy(rank):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    a, b = (torch.zeros(4, requires_grad=True) for _ in range(2))
    return message_of(lambda: ZeroRedundancyOptimizer([a, b], SISQOAdam, constraints=lambda: (a + b).sum() - 1))


def uneven_calls(rank):
    """A DDP module with buffers communicates in its forward pass, and only one rank's constraint calls it."""
    problem = Regression("cpu", torch.float64, middle=[nn.BatchNorm1d(6)])
    net = DistributedDataParallel(problem.net)
    optimizer = SISQOAdam(
        net.parameters(), lambda: residual(net, problem.points) if rank else [], distributed="sharded"
    )
    for index in range(3):
        optimizer.zero_grad()
        problem.loss(2 * index + rank, net).backward()
        optimizer.step()
    return {"values": problem.values(), "batches": problem.net[1].num_batches_tracked}


def apart(rank, how):
    """Each rank trains its own model."""
    problem = Regression("cpu", torch.float64, seed=rank)
    if how == "off":
        return problem.train(problem.optimizer(SISQOAdam, distributed="off"), 2)
    group = [dist.new_group([each]) for each in range(2)][rank]
    problem, optimizer = copy.deepcopy((problem, problem.optimizer(SISQOAdam, process_group=group)))
    return problem.train(optimizer, 2)


def split_parameters(rank, how):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    net = nn.Linear(2, 2)
    if how == "fully_shard":
        net = fully_shard(net, mesh=init_device_mesh("cpu", (2,)))
    else:
        net = FullyShardedDataParallel(net, device_id=torch.device("cpu"), use_orig_params=how == "original")
    return message_of(lambda: SISQOAdam(net.parameters(), []))


SCENARIOS = [
    *((train, *case) for case in TRAININGS),
    *((least_squares, *case) for case in SQUARES),
    *((limited, *case) for case in LIMITED),
    *((expected, mode) for mode in MODES),
    *((resume, shards) for shards in (None, "uneven", "last empty")),
    *((mismatch, what) for what in MISMATCHES),
    (collocated,),
    (rounding,),
    *((any_order, *case) for case in ANY_ORDER),
    *((worst_row, mode) for mode in MODES),
    *((collectives, mode) for mode in MODES),
    (sketched, "uneven"),
    *((sampled, shares) for shares in SHARES),
    (redrawn,),
    (failing_closure,),
    (zero_redundancy,),
    (uneven_calls,),
    *((apart, how) for how in ("off", "group")),
    *((split_parameters, how) for how in ("fully_shard", "flat", "original")),
    *((fault, mode, name) for name in FAULTS for mode in MODES),
]


def main(rank, folder):
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=datetime.timedelta(seconds=60))
    results = {}
    try:
        for scenario, *arguments in SCENARIOS:
            results[(scenario.__name__, *arguments)] = scenario(rank, *arguments)
            torch.save(results, folder / f"{rank}.pt")
    except Exception:
        traceback.print_exc()
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
