"""Train four DeepXDE models with `attach`, and with its own Adam and then L-BFGS in the same CPU time.

DDE_BACKEND=pytorch python -m benchmarks.deepxde_demos
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from torch import Tensor

from sisqo_torch.deepxde import attach

PI = math.pi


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


def ours(problem: Problem, steps: int) -> None:
    attach(problem.compile(lr=1e-3))
    problem.model.train(iterations=steps, verbose=0)


def theirs(problem: Problem, seconds: float, lr: float, share: float) -> None:
    """Adam gets that `share` of the time. L-BFGS is not allowed to stop by its tolerances."""
    start = time.process_time()
    dde.optimizers.set_LBFGS_options(ftol=0, gtol=0, maxiter=50)
    for name, iterations, end in (("adam", 50, share * seconds), ("L-BFGS", None, seconds)):
        model = problem.compile(name, lr=lr if name == "adam" else None)
        while time.process_time() - start < end:
            model.train(iterations=iterations, verbose=0)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    problems: dict[str, Callable[[], Problem]] = {"steady": steady, "heat": heat, "system": system, "inverse": inverse}
    parser.add_argument("--problems", nargs="+", choices=problems, default=list(problems))
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float64")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    dde.config.set_default_float(args.dtype)

    def run(name: str, seed: int, train: Callable[..., None], *settings: float) -> tuple[float, float]:
        dde.config.set_random_seed(seed)
        problem, start = problems[name](), time.process_time()
        train(problem, *settings)
        return problem.error(), time.process_time() - start

    def summary(runs: list[tuple[float, float]]) -> str:
        errors = [error for error, _ in runs]
        return f"{median(errors):.1e} ({min(errors):.1e} to {max(errors):.1e})"

    print("| problem | seconds | `attach` | Adam, then L-BFGS |\n| --- | --- | --- | --- |")
    for name in args.problems:
        found = [run(name, seed, ours, args.steps) for seed in range(args.seeds)]
        seconds, settings = median(each for _, each in found), [(1e-3, 0.3), (1e-2, 0.3), (1e-2, 0.1)]
        tried = {setting: run(name, 0, theirs, seconds, *setting) for setting in settings}
        best = min(settings, key=tried.__getitem__)
        peers = [tried[best], *(run(name, seed, theirs, seconds, *best) for seed in range(1, args.seeds))]
        print(f"| {name} | {seconds:.0f} | {summary(found)} | {summary(peers)} |", flush=True)


if __name__ == "__main__":
    main()
