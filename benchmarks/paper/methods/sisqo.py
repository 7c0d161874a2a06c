"""SISQO under the paper's stopping rule, in the settings that the experiments compare."""

import functools
import itertools
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.paper.outcome import (
    FEASIBILITY_TOLERANCE,
    MAX_ITERATIONS,
    STATIONARITY_TOLERANCE,
    Incumbent,
    Outcome,
    measure,
)
from benchmarks.paper.problems.base import Map, Problem
from benchmarks.paper.problems.control import ControlProblem
from sisqo_torch import SISQO, Options

# Builds the optimizer from the variables and the constraint.
Factory = Callable[[list[Tensor], Callable[[], Tensor]], SISQO]

EXACT_KAPPA = 1e-7
DIVERGED = 1e10  # a violation past which every solve only runs to its limit


def run_sisqo(
    problem: Problem, seed: int = 0, *, max_iterations: int = MAX_ITERATIONS, max_krylov: int | None = None
) -> Outcome:
    """The paper's SISQO."""
    factory = paper_setting(problem, exact=False, max_krylov=max_krylov)
    return optimize(problem, factory, seed, max_iterations=max_iterations, max_krylov=max_krylov)


def run_measured(
    problem: Problem, seed: int = 0, *, max_iterations: int = MAX_ITERATIONS, max_krylov: int | None = None
) -> Outcome:
    """The same, but for L and Γ, which are measured along the step and not towards a random point."""
    factory = paper_setting(problem, max_krylov=max_krylov, local_curvature=True)
    return optimize(problem, factory, seed, max_iterations=max_iterations, max_krylov=max_krylov)


def run_exact(problem: Problem, seed: int = 0, *, budget: int, max_krylov: int | None = None) -> Outcome:
    """SISQO_exact, which stops only when it has spent ``budget`` Krylov iterations."""
    factory = paper_setting(problem, exact=True, max_krylov=max_krylov)
    return optimize(problem, factory, seed, max_iterations=budget, max_krylov=budget, stop_when_solved=False)


def run_robust(
    problem: Problem, seed: int = 0, *, max_iterations: int = MAX_ITERATIONS, max_krylov: int | None = None
) -> Outcome:
    """The setting for general nonlinear problems, with no tuning."""
    factory = functools.partial(SISQO, hessian="lbfgs", lipschitz="estimate")
    return optimize(problem, factory, seed, max_iterations=max_iterations, max_krylov=max_krylov)


def paper_setting(
    problem: Problem,
    *,
    exact: bool = False,
    max_krylov: int | None = None,
    preconditioner: Map | None = None,
    local_curvature: bool = False,
) -> Factory:
    """The constants of the paper's section 4.6 for a control problem, and of its section 4.5 otherwise."""
    per_solve = 100 * sum(problem.dimensions)
    if max_krylov is not None:
        per_solve = min(per_solve, max_krylov)
    options = functools.partial(Options.paper, max_krylov_iterations=per_solve, local_curvature=local_curvature)
    if isinstance(problem, ControlProblem):
        return functools.partial(
            SISQO,
            hessian=problem.hessian,
            lipschitz=1.0,
            jacobian_lipschitz=0.0,
            preconditioner=preconditioner,
            options=options(kappa=EXACT_KAPPA if exact else 1e-4, merit_parameter=1e-4),
        )
    return functools.partial(
        SISQO,
        lipschitz="estimate",
        preconditioner=preconditioner,
        options=options(kappa=EXACT_KAPPA if exact else 0.1, merit_parameter=0.1),
    )


def optimize(
    problem: Problem,
    factory: Factory,
    seed: int = 0,
    *,
    max_iterations: int = MAX_ITERATIONS,
    max_krylov: int | None = None,
    stop_when_solved: bool = True,
) -> Outcome:
    """Step until the stopping test holds or a limit is reached. The step that crosses ``max_krylov`` is finished."""
    began = time.perf_counter()
    torch.manual_seed(seed)  # For the optimizer's own random probes.
    generator = torch.Generator().manual_seed(seed + 1)
    x = problem.start.clone().requires_grad_()
    optimizer = factory([x], lambda: problem.constraint(x))
    incumbent = Incumbent(x)
    krylov = products = gradients = 0
    merit_parameter = step_size = None

    def closure(gradient: Map) -> None:
        nonlocal gradients
        gradients += 1
        x.grad = gradient(x)

    for iteration in itertools.count():
        feasibility = problem.feasibility(x)
        incumbent.offer(x, x.new_tensor(feasibility))
        # Stationarity takes a least-squares solve, so it waits until the cheap half of the test passes.
        tested = stop_when_solved and feasibility <= FEASIBILITY_TOLERANCE
        stationarity = problem.stationarity(x) if tested else math.inf
        endings = {
            "stopping test": stationarity <= STATIONARITY_TOLERANCE,
            "diverged": not feasibility < DIVERGED,
            "Krylov limit": max_krylov is not None and krylov >= max_krylov,
            "iteration limit": iteration >= max_iterations,
        }
        if status := next((reason for reason, holds in endings.items() if holds), ""):
            break
        try:
            optimizer.step(functools.partial(closure, problem.draw_gradient(generator)))
        except ValueError as error:
            if "not finite" not in str(error) and "overflows" not in str(error):
                raise
            status = "diverged"
            break
        report = optimizer.report
        assert report is not None
        krylov += report.cg_iterations + report.minres_iterations
        products += report.jacobian_products
        merit_parameter, step_size = float(report.merit_parameter), float(report.step_size)

    seconds = time.perf_counter() - began
    errors = measure(problem, incumbent.x)
    return Outcome(*errors, status, iteration, seconds, krylov, products, gradients, merit_parameter, step_size)
