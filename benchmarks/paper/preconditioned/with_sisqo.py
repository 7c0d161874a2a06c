"""Distributed control by SISQO with the sine-basis preconditioner: the example of how to supply one."""

import functools
import time

import torch

from benchmarks.paper.methods.sisqo import optimize
from benchmarks.paper.preconditioned.measurement import Measurement
from benchmarks.paper.preconditioned.process import peak_memory
from benchmarks.paper.problems.control import DistributedControl
from sisqo_torch import SISQO, Options


def solve(grid: int, noise: float, device: str) -> Measurement:
    """The solve time includes building the preconditioner and evaluating the stopping test."""
    began = time.perf_counter()
    problem = DistributedControl(grid, noise, device)
    if problem.start.is_cuda:
        torch.cuda.synchronize(device)
    built = time.perf_counter()
    # No `lipschitz`: H is the exact Hessian, and the paper's L = 1 stops being a bound once λ/h² exceeds 1.
    factory = functools.partial(
        SISQO,
        hessian=problem.hessian,
        jacobian_lipschitz=0.0,
        preconditioner=problem.preconditioner(),
        options=Options.paper(kappa=1e-4, merit_parameter=1e-4, check_derivatives=False),  # Nor does IPOPT check.
    )
    preconditioned = time.perf_counter()
    outcome = optimize(problem, factory)
    return Measurement(
        status=outcome.status,
        iterations=outcome.iterations,
        krylov_iterations=outcome.krylov_iterations,
        setup_seconds=built - began,
        solve_seconds=preconditioned - built + outcome.seconds,
        peak_memory=peak_memory(),
        feasibility=outcome.feasibility,
        stationarity=outcome.stationarity,
        objective=outcome.objective,
    )
