"""IPOPT with exact derivatives, and `SISQO` with noisy gradients."""

import math
import warnings
from functools import cache
from typing import Any, NamedTuple

import casadi
import numpy as np
import torch
from torch import Tensor

from benchmarks.paper.methods.ipopt import TorchFunction
from sisqo_torch import SISQO, Bounds, Constraint, ConstraintWarning, kkt_error

from .problem import Problem

VIOLATION, OBJECTIVE = 1e-6, 1e-3  # the latter is relative to IPOPT's, where that is above 1 in size
STATIONARITY = 0.1  # of the noise


class Result(NamedTuple):
    has_converged: bool
    steps: int
    objective: float
    violation: float

    def matches(self, reference: float) -> bool:
        return self.violation <= VIOLATION and self.objective <= reference + OBJECTIVE * max(abs(reference), 1)


class Values(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, problem: Problem) -> Tensor:
        at = x.detach().numpy().copy()
        ctx.jacobian = cache(lambda: torch.from_numpy(problem.jacobian(at)))
        return torch.from_numpy(problem.values(at))

    @staticmethod
    def backward(ctx: Any, w: Tensor) -> tuple[Tensor, None]:
        return w @ ctx.jacobian(), None


def ipopt_objective(problem: Problem) -> float:
    source, n, m, dense = problem.source, problem.source.n, len(problem.lower), casadi.Sparsity.dense

    def callback(name: str, function: Any, sizes: list[int], *patterns: casadi.Sparsity) -> TorchFunction:
        def through_numpy(*inputs: Tensor) -> list[Tensor]:
            return [torch.tensor(np.asarray(result)) for result in function(*(tensor.numpy() for tensor in inputs))]

        return TorchFunction(name, through_numpy, sizes, list(patterns), torch.zeros(0, dtype=torch.float64))

    objective = callback("f", lambda x: [source.fun(x)], [n], dense(1))
    values = callback("g", lambda x: [problem.values(x)], [n], dense(m))
    options: dict[str, Any] = {
        "grad_f": callback("grad_f", lambda x, _: [source.fun(x), source.grad(x)], [n, 0], dense(1), dense(n)),
        "jac_g": callback(
            "jac_g", lambda x, _: [problem.values(x), problem.jacobian(x)], [n, 0], dense(m), dense(m, n)
        ),
        "hess_lag": callback(
            "hess_lag", lambda x, _, w, y: [problem.hessian(x, w[0], y)], [n, 0, 1, m], casadi.Sparsity.upper(n)
        ),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 500},
    }
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": objective(x), "g": values(x)}, options)
    found = solver(x0=source.x0, lbx=source.xl, ubx=source.xu, lbg=problem.lower, ubg=0)
    return float(found["f"]) if solver.stats()["success"] else math.nan


def run_sisqo(problem: Problem, noise: float, seed: int, most_steps: int) -> Result:
    """Stop where the iterate is feasible and ∇f stationary. The steps get gradients from N(∇f, noise²/n · I)."""
    source, rng = problem.source, np.random.default_rng(seed)
    x = torch.tensor(source.x0, dtype=torch.float64, requires_grad=True)

    def values() -> Tensor:
        return Values.apply(x, problem)

    def point() -> np.ndarray:
        return x.detach().numpy().copy()

    def closure() -> None:
        x.grad = x.new_tensor(source.grad(point()) + error)

    rows = Constraint(values, lower=torch.from_numpy(problem.lower), upper=0.0) if problem.is_limited else values
    constraints = [*[rows] * bool(len(problem.lower)), *[Bounds(x, source.xl, source.xu)] * problem.is_limited]
    optimizer = SISQO([x], constraints, hessian="lbfgs", lipschitz="estimate")
    for step in range(1, most_steps + 1):
        error = rng.normal(size=source.n) * noise / math.sqrt(source.n)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConstraintWarning)
            try:
                optimizer.step(closure)
            except ValueError:  # it was not finite
                break
        if problem.violation(point()) <= VIOLATION:
            x.grad = x.new_tensor(source.grad(point()))
            if kkt_error([x], constraints)[1] <= STATIONARITY * noise:
                return Result(True, step, source.fun(point()), problem.violation(point()))
    return Result(False, step, source.fun(point()), problem.violation(point()))
