"""A `SISQOAdam` step against a step of Adam on a penalty, over whole training runs."""

from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import torch

from benchmarks.training.methods.base import decay
from benchmarks.training.methods.penalties import adam, weights
from benchmarks.training.tasks import TASKS, Task
from sisqo_torch import SISQOAdam
from sisqo_torch.derivatives.linearization import Linearization

from .meters import Stopwatch
from .report import Figure, Section, milliseconds

NAMES = ("Spring", "Pendulum", "PoissonHard", "Convection", "Orthogonal")
STEPS, QUICK_STEPS = 600, 20
LR, PENALTY_WEIGHT = 1e-2, 100.0
TURN = 10  # steps of one method in a row: enough to warm the caches, too few for the machine's speed to drift
_CONSTRAINT_WORK = ("__init__", "apply", "local_transpose", "dense", "factor", "value_at")


class Cost(NamedTuple):
    """Means per step."""

    penalty: float
    ours: float
    loss: float  # the part of `ours` in the loss and its backward pass
    constraints: float  # the part in evaluating and differentiating the constraints
    products: float
    iterations: float


def measure(task_type: type[Task], steps: int, device: str) -> Cost:
    def seeded() -> Task:
        torch.manual_seed(1)
        return task_type(device)

    task = seeded()
    peer_step = adam(seeded(), LR, **weights(task, PENALTY_WEIGHT))
    optimizer = SISQOAdam(task.net.parameters(), task.constraints, lr=LR)
    peer, ours, loss, constraints = watches = [Stopwatch(device) for _ in range(4)]
    products = iterations = 0
    with ExitStack() as patches:
        for name in _CONSTRAINT_WORK:
            timed = constraints.around(getattr(Linearization, name))
            patches.enter_context(mock.patch.object(Linearization, name, timed))
        for first in range(0, steps, TURN):
            turn = [index / steps for index in range(first, min(first + TURN, steps))]
            with peer:
                for progress in turn:
                    peer_step(progress)
            with ours:
                for progress in turn:
                    decay(optimizer, LR, progress)
                    optimizer.zero_grad()
                    with loss:
                        task.loss().backward()
                    optimizer.step()
                    assert (report := optimizer.report) is not None
                    products += report.jacobian_products
                    iterations += report.cg_iterations + report.minres_iterations
    return Cost(*(total / steps for total in (*(watch.seconds for watch in watches), products, iterations)))


def run(device: str, quick: bool) -> Section:
    steps, rows, figures = QUICK_STEPS if quick else STEPS, [], []
    for name in NAMES:
        measure(TASKS[name], 2, device)  # torch imports some of itself on first use
        cost = measure(TASKS[name], steps, device)
        own = cost.ours - cost.loss - cost.constraints
        shares = [f"{part / cost.ours:.0%}" for part in (cost.loss, cost.constraints, own)]
        counts = [f"{cost.products:.1f}", f"{cost.iterations:.1f}"]
        rows.append(
            [
                name,
                milliseconds(cost.penalty),
                milliseconds(cost.ours),
                *counts,
                *shares,
            ]
        )
        figures.append(Figure(f"{name}: time per step over penalty Adam's", cost.ours / cost.penalty))
    return Section(
        "A training step",
        f"Means over {steps} steps at lr = {LR:g} with cosine decay, the derivative check included. The "
        "peer is fused Adam on a quadratic penalty. Forming a dense Jacobian counts as m products. The shares "
        "split the `SISQOAdam` step.",
        [
            "task",
            "penalty (ms)",
            "SISQOAdam (ms)",
            "products",
            "Krylov iterations",
            "loss",
            "constraints",
            "optimizer",
        ],
        rows,
        figures,
    )
