"""This library's optimizers, with their defaults and one learning rate for each kind of task."""

from typing import Any

import torch

import sisqo_torch as sisqo

from ..tasks import Task
from ..tasks.expected import Expected
from ..tasks.forward import Forward
from ..tasks.limited import Limited
from ..tasks.oscillators import Oscillator
from .base import Step, descend, soap_optimizer

ROWS = 384  # residuals in a step of `SISQOGaussNewton`


def _constraints(task: Task) -> Any:
    if isinstance(task, Expected):
        batches = iter(task.draw, None)
        return sisqo.ExpectedConstraint(lambda _, batch: task.statistics(batch), task.net, batches, *task.limits)
    if isinstance(task, Limited):
        return [sisqo.Constraint(task.excess, upper=0.0), *[task.constraints] * bool(len(task.constraints()))]
    return task.constraints


def adam(task: Task) -> Step:
    return descend(sisqo.SISQOAdam(task.net.parameters(), _constraints(task), task.lr), task.lr, task.loss)


def constrained(task: Task) -> Step:
    inner = torch.optim.Adam(task.net.parameters(), task.lr, fused=True)
    if isinstance(task, Expected):
        optimizer = sisqo.Constrained(inner, rule := sisqo.ObservedConstraint(*task.limits))
        return descend(optimizer, task.lr, lambda: task.loss() + rule(task.statistics(task.draw())))
    return descend(sisqo.Constrained(inner, _constraints(task)), task.lr, task.loss)


def constrained_soap(task: Task) -> Step:
    optimizer = sisqo.Constrained(soap_optimizer(task.net.parameters(), task.lr), _constraints(task))
    return descend(optimizer, task.lr, task.loss)


def gauss_newton(task: Forward | Oscillator, rows: float = ROWS) -> Step:
    """On fresh points, or on the minibatches of data that the other methods get."""
    task.cast(torch.float64)
    optimizer = sisqo.SISQOGaussNewton(task.net.parameters(), task.constraints)

    def step(_: float) -> None:
        if isinstance(task, Forward):
            optimizer.step(task.fresh_residuals(int(rows)))
        else:
            batch = torch.randint(len(task.times), (task.batch_size,), device=task.device)
            optimizer.step(lambda: task.predict(task.times[batch]) - task.observed[batch])

    return step


def collocation(task: Forward) -> Step:
    optimizer = sisqo.SISQOGaussNewton(task.net.parameters(), task.constraints)
    equation = sisqo.Collocation(task.residual, task.sample)
    return lambda _: optimizer.step(equation)
