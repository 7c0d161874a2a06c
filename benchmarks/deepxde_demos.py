"""Train DeepXDE models with `attach`, and with its own Adam and then L-BFGS in the same CPU time."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from benchmarks import tuning
from benchmarks.jobs import Jobs
from benchmarks.tables import bold, spread, table, wins
from benchmarks.tuning import Axis, Setting
from sisqo_torch.deepxde import attach

PI, SECONDS, SEEDS = math.pi, 6.0, (101, 102, 103)


class Problem(NamedTuple):
    model: Any
    error: Callable[[], float]
    variables: Sequence[Tensor] = ()

    def compile(self, optimizer: str = "adam", **arguments: Any) -> Any:
        self.model.compile(optimizer, external_trainable_variables=list(self.variables), verbose=0, **arguments)
        return self.model


def on_boundary(_: Any, is_on: bool) -> bool:
    return is_on


def forward(data: Any, *widths: int) -> Problem:
    model, points = dde.Model(data, dde.nn.FNN(list(widths), "tanh", "Glorot normal")), data.geom.random_points(2000)
    return Problem(model, lambda: float(dde.metrics.l2_relative_error(data.soln(points), model.predict(points))))


def steady() -> Problem:
    """Poisson's equation on a square, with values on three sides and the flux on the fourth."""

    def exact(x: Any) -> Any:
        return np.sin(PI * x[:, :1]) * np.sin(PI * x[:, 1:]) + x[:, :1]

    def pde(x: Tensor, u: Tensor) -> Tensor:
        source = 2 * PI**2 * torch.sin(PI * x[:, :1]) * torch.sin(PI * x[:, 1:])
        return dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1) + source

    def is_top(x: Any) -> bool:
        return bool(np.isclose(x[1], 1) and 0 < x[0] < 1)

    square = dde.geometry.Rectangle([0, 0], [1, 1])
    values = dde.icbc.DirichletBC(square, exact, lambda x, on: on and not is_top(x))
    flux = dde.icbc.NeumannBC(square, lambda x: -PI * np.sin(PI * x[:, :1]), lambda x, _: is_top(x))
    return forward(dde.data.PDE(square, pde, [values, flux], 400, 80, solution=exact), 2, 24, 24, 24, 1)


def heat(diffusivity: float | Tensor = 0.3, measurements: Sequence[Any] = ()) -> Problem:
    """The heat equation on a rod with cold ends."""

    def pde(x: Tensor, u: Tensor) -> Tensor:
        return dde.grad.jacobian(u, x, i=0, j=1) - diffusivity * dde.grad.hessian(u, x, i=0, j=0)

    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))
    conditions = [dde.icbc.DirichletBC(domain, cooling, on_boundary), dde.icbc.IC(domain, cooling, on_boundary)]
    data = dde.data.TimePDE(domain, pde, [*conditions, *measurements], 400, 40, 40, solution=cooling)
    return forward(data, 2, 24, 24, 24, 1)


def cooling(x: Any) -> Any:
    return np.sin(PI * x[:, :1]) * np.exp(-0.3 * PI**2 * x[:, 1:])


def system() -> Problem:
    """Two ordinary equations, of a point that spirals inwards."""

    def exact(t: Any) -> Any:
        return np.exp(-t / 10) * np.hstack([np.sin(t), np.cos(t)])

    def ode(t: Tensor, y: Tensor) -> list[Tensor]:
        a, b = y[:, :1], y[:, 1:]
        return [dde.grad.jacobian(y, t, i=0) - b + a / 10, dde.grad.jacobian(y, t, i=1) + a + b / 10]

    span = dde.geometry.TimeDomain(0, 10)
    starts = [dde.icbc.IC(span, lambda _: 0, on_boundary, 0), dde.icbc.IC(span, lambda _: 1, on_boundary, 1)]
    return forward(dde.data.PDE(span, ode, starts, 100, 2, solution=exact), 1, 24, 24, 24, 2)


def inverse() -> Problem:
    """The rod's diffusivity, from ten exact readings. The error is that of the coefficient."""
    points = np.stack([np.linspace(-0.9, 0.9, 10), np.full(10, 0.5)], 1)
    diffusivity = dde.Variable(1.0)
    model = heat(diffusivity, [dde.icbc.PointSetBC(points, cooling(points))]).model
    return Problem(model, lambda: abs(diffusivity.item() / 0.3 - 1), [diffusivity])


PROBLEMS = {
    "Poisson, with a flux condition": steady,
    "The heat equation": heat,
    "Two ordinary equations": system,
    "A diffusivity, from exact readings": inverse,
}


def _error(name: str, peer: Setting, seed: int) -> float:
    """With a `peer` setting, Adam gets a share of the time, and L-BFGS is not allowed to stop by its tolerances."""
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(seed)
    problem, start, setting = PROBLEMS[name](), time.process_time(), dict(peer)

    def train_until(seconds: float, iterations: int | None) -> None:
        while time.process_time() - start < seconds:
            problem.model.train(iterations=iterations, verbose=0)

    if peer:
        problem.compile(lr=setting["lr"])
        train_until(min(setting["share"], 1) * SECONDS, 50)
        dde.optimizers.set_LBFGS_options(ftol=0, gtol=0, maxiter=50)
        problem.compile("L-BFGS")
        train_until(SECONDS, None)
    else:
        attach(problem.compile(lr=1e-3))
        train_until(SECONDS, 5)
    return problem.error()


def _tuned(error: Callable[..., float], name: str, _: str) -> Setting:
    axes = {"lr": Axis(1e-2, 10**0.5), "share": Axis(0.1, 3)}
    return tuning.search(axes, lambda setting: error(name, setting, tuning.SEED))


def tune(jobs: Jobs) -> None:
    tuning.store(jobs.spread(partial(_tuned, jobs.cached(_error)), [(name, "DeepXDE") for name in PROBLEMS]))


def errors(jobs: Jobs) -> str:
    sides = {name: ((), tuning.stored(name, "DeepXDE")) for name in PROBLEMS}
    found, rows = jobs.run(_error, [(name, side, seed) for name in sides for seed in SEEDS for side in sides[name]]), []
    for name in PROBLEMS:
        own, peer = ([found[name, side, seed] for seed in SEEDS] for side in sides[name])
        rows.append([name, bold(spread(own), wins(own, [peer])), bold(spread(peer), wins(peer, [own]))])
    return table(["Problem", "`attach`", "Adam, then L-BFGS"], rows)
