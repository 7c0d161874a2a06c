"""Distributed control by IPOPT, which is told all its structure and sees the exact mean of the objective."""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from benchmarks.paper.preconditioned.measurement import Measurement
from benchmarks.paper.preconditioned.process import peak_memory
from benchmarks.paper.problems import discretization
from benchmarks.paper.problems.discretization import Array


class Solution(NamedTuple):
    x: Array
    status: str
    iterations: int
    setup_seconds: float
    solve_seconds: float


def _model(grid: int, noise: float) -> casadi.Function:
    axis = discretization.axis(grid)
    sines, cosines = discretization.waves(axis[:, None], axis[None, :], noise)
    target = casadi.DM(np.concatenate([(sines.mean(0) + cosines.mean(0)).ravel(), np.zeros(grid**2)]))
    diagonal = casadi.DM(discretization.hessian(grid, grid**2, grid**2))
    jacobian = casadi.DM(scipy.sparse.csc_matrix(discretization.distributed_jacobian(grid)))

    x, parameters = casadi.MX.sym("x", 2 * grid**2), casadi.MX.sym("p", 0)
    weight, y = casadi.MX.sym("weight"), casadi.MX.sym("y", grid**2)
    objective, constraint = casadi.dot(x, diagonal * x / 2 - target), jacobian @ x
    options: dict[str, Any] = {
        # Stating the derivatives spares CasADi a graph colouring that says nothing about IPOPT.
        "grad_f": casadi.Function("grad_f", [x, parameters], [objective, diagonal * x - target]),
        "jac_g": casadi.Function("jac_g", [x, parameters], [constraint, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [x, parameters, weight, y], [weight * casadi.diag(diagonal)]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "ipopt": {
            "print_level": 0,
            "sb": "yes",
            "jac_c_constant": "yes",
            "hessian_constant": "yes",
            # One Newton step solves this problem from any multipliers, so estimating them would waste a factorization.
            "constr_mult_init_max": 0,
        },
    }
    return casadi.nlpsol("solver", "ipopt", {"x": x, "f": objective, "g": constraint}, options)


def minimize(grid: int, noise: float) -> Solution:
    began = time.perf_counter()
    solver, start = _model(grid, noise), casadi.DM.ones(2 * grid**2)
    built = time.perf_counter()
    x = solver(x0=start, lbg=0, ubg=0)["x"]
    solved = time.perf_counter()
    stats = solver.stats()
    return Solution(x.full().ravel(), stats["return_status"], stats["iter_count"], built - began, solved - built)


def assess(solution: Solution, grid: int, noise: float) -> Measurement:
    """Add the peak memory so far, then the same errors that SISQO is judged by."""
    peak = peak_memory()
    # Imported only now, so that torch's memory is not charged to IPOPT.
    from benchmarks.paper.outcome import measure
    from benchmarks.paper.problems.control import DistributedControl

    problem = DistributedControl(grid, noise)
    errors = measure(problem, problem.start.new_tensor(solution.x))
    times = solution.setup_seconds, solution.solve_seconds
    return Measurement(solution.status, solution.iterations, None, *times, peak, *errors)
