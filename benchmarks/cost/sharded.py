"""Two ranks that each hold half the constraint rows, against one process that holds them all."""

import datetime
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import torch.distributed as dist

from sisqo_torch import Options, SISQOAdam
from sisqo_torch.ranks import Distribution

from .problems import network, poisson
from .processes import in_fresh_processes
from .report import Figure, Section, milliseconds
from .solve import Solve, within_step

SIZE, QUICK_SIZE = (48, 141, 20), (16, 8, 2)  # width, nodes on a side, and steps
_PAYLOAD_ARGUMENT = {"all_reduce": 0, "broadcast": 0, "all_gather": 1}


class Cost(NamedTuple):
    """Pairs are for one process, then two ranks."""

    n: int
    seconds: list[float]  # per step, as are the next two
    cpu_seconds: list[float]
    products: list[float]
    collectives: int  # per iteration, as are the bytes
    sent_bytes: int


def traffic(work: Callable[[], object]) -> tuple[int, int]:
    """Return how many collectives `work` joins, and the bytes that this rank contributes to them."""
    with ExitStack() as patches:
        spies = {
            name: patches.enter_context(mock.patch.object(dist, name, wraps=getattr(dist, name)))
            for name in _PAYLOAD_ARGUMENT
        }
        work()
    sizes = [call.args[_PAYLOAD_ARGUMENT[name]].nbytes for name, spy in spies.items() for call in spy.call_args_list]
    return len(sizes), sum(sizes)


def traffic_per_iteration(solve: Solve) -> tuple[int, int]:
    """The difference of two solves leaves out what starting one costs."""
    short, long = (traffic(partial(solve.iterate, count)) for count in (1, 2))
    return long[0] - short[0], long[1] - short[1]


def measure(rank: int, store: str, width: int, side: int, steps: int, device: str) -> Cost:
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", store=dist.FileStore(store, 2), rank=rank, world_size=2, timeout=timeout)
    if device == "cuda":
        device = f"cuda:{rank % torch.cuda.device_count()}"
    problems = [poisson(width, side, device), poisson(width, side, device, slice(rank, None, 2))]
    modes: list[Distribution] = ["off", "sharded"]
    options = Options(check_every=1)
    optimizers = [
        SISQOAdam(problem.parameters, problem.constraint, 1e-2, options=options, distributed=mode)
        for problem, mode in zip(problems, modes, strict=True)
    ]
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps + 1) for optimizer in optimizers]
    seconds, cpu_seconds, products = [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]
    for step in range(steps + 1):
        for index, optimizer in enumerate(optimizers):
            dist.barrier()
            if rank and modes[index] == "off":
                continue
            start, cpu_start = time.perf_counter(), time.process_time()
            problems[index].step(optimizer)
            problems[index].parameters[0].sum().item()  # waits for an accelerator
            schedules[index].step()
            if step and optimizer.report is not None:
                seconds[index] += (time.perf_counter() - start) / steps
                cpu_seconds[index] += (time.process_time() - cpu_start) / steps
                products[index] += optimizer.report.jacobian_products / steps
    small = network(width, 256, device, slice(rank, None, 2))
    bare = SISQOAdam(small.parameters, small.constraint, preconditioner=None, options=options, distributed="sharded")
    collectives, sent_bytes = within_step(lambda: small.step(bare), traffic_per_iteration)
    dist.destroy_process_group()
    return Cost(problems[0].size, seconds, cpu_seconds, products, collectives, sent_bytes)


def on_two_ranks(width: int, side: int, steps: int, device: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        calls = [(rank, str(Path(folder, "store")), width, side, steps, device) for rank in range(2)]
        return Cost(*in_fresh_processes(measure, *calls)[0])


def run(device: str, quick: bool) -> Section:
    width, side, steps = QUICK_SIZE if quick else SIZE
    cost = on_two_ranks(width, side, steps, device)
    alone, together = (
        [milliseconds(wall), milliseconds(cpu), f"{products:.1f}"]
        for wall, cpu, products in zip(cost.seconds, cost.cpu_seconds, cost.products, strict=True)
    )
    return Section(
        "Sharded constraints",
        f"`SISQOAdam` on a network of {cost.n:,} parameters under Poisson's equation at {side**2:,} nodes. "
        f"Mean wall time of {steps} steps after the first, "
        "with one thread per rank and gloo on the loopback interface. It needs two idle cores; "
        "wall time far above CPU time shows that it lacked them. "
        "Bytes are one rank's contribution to the collectives of one MINRES iteration, on a network of that width.",
        ["ranks", "step (ms)", "CPU per rank (ms)", "products", "collectives per iteration", "bytes per iteration"],
        [
            [1, *alone, 0, 0],
            [2, *together, cost.collectives, f"{cost.sent_bytes:,}"],
        ],
        [Figure("speed-up of two ranks", cost.seconds[0] / cost.seconds[1])],
    )
