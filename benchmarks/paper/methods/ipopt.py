"""IPOPT (Wächter and Biegler, 2006) through CasADi, with exact first and second derivatives and no noise."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
import torch
from torch import Tensor

from benchmarks.paper.outcome import MAX_ITERATIONS, Outcome, measure
from benchmarks.paper.problems.cutest import CutestProblem

# Rows of the Hessian computed at once, to bound the memory that ELEC's takes.
HESSIAN_ROWS = 64


class TorchFunction(casadi.Callback):
    """A CasADi function of vectors that torch evaluates. Each dense result is read at its declared nonzeros."""

    def __init__(
        self,
        name: str,
        function: Callable[..., list[Tensor]],
        sizes: list[int],
        patterns: list[casadi.Sparsity],
        like: Tensor,
    ) -> None:
        super().__init__()
        self._function, self._sizes, self._patterns, self._like = function, sizes, patterns, like
        self._entries = [tuple(map(np.array, pattern.get_triplet())) for pattern in patterns]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_n_out(self) -> int:
        return len(self._patterns)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._sizes[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self._patterns[index]

    def eval(self, arguments: Sequence[casadi.DM]) -> list[casadi.DM]:
        results = self._function(*(self._like.new_tensor(argument.nonzeros()) for argument in arguments))
        return [
            casadi.DM(pattern, result.cpu().numpy().reshape(pattern.shape)[entries])
            for result, pattern, entries in zip(results, self._patterns, self._entries, strict=True)
        ]


def _pattern(matrix: Tensor) -> casadi.Sparsity:
    return casadi.Sparsity.triplet(*matrix.shape, *matrix.nonzero().T.tolist())


def run_ipopt(problem: CutestProblem, *, max_iterations: int = MAX_ITERATIONS) -> Outcome:
    """Solve to IPOPT's own default tolerance, which is tighter than the paper's stopping test."""
    n, m = problem.dimensions
    start, dense = problem.start, casadi.Sparsity.dense

    def hessian(x: Tensor, _: Tensor, weight: Tensor, y: Tensor) -> list[Tensor]:
        lagrangian_gradient = torch.func.grad(lambda z: weight[0] * problem.objective(z) + y @ problem.constraint(z))
        return [torch.func.jacrev(lagrangian_gradient, chunk_size=HESSIAN_ROWS)(x)]

    def gradient(x: Tensor, _: Tensor) -> list[Tensor]:
        return [problem.objective(x), problem.gradient(x)]

    def jacobian(x: Tensor, _: Tensor) -> list[Tensor]:
        return [problem.constraint(x), problem.jacobian(x)]

    # At a random point, the only zeros are the structural ones.
    x, y = torch.rand(n + m, generator=torch.Generator().manual_seed(0), dtype=start.dtype).to(start).split([n, m])
    hessian_pattern = _pattern(hessian(x, x[:0], x[:1], y)[0].triu())
    objective = TorchFunction("f", lambda x: [problem.objective(x)], [n], [dense(1)], start)
    constraint = TorchFunction("g", lambda x: [problem.constraint(x)], [n], [dense(m)], start)
    options: dict[str, Any] = {
        "grad_f": TorchFunction("grad_f", gradient, [n, 0], [dense(1), dense(n)], start),
        "jac_g": TorchFunction("jac_g", jacobian, [n, 0], [dense(m), _pattern(problem.jacobian(x))], start),
        "hess_lag": TorchFunction("hess_lag", hessian, [n, 0, 1, m], [hessian_pattern], start),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": max_iterations},
    }
    symbol = casadi.MX.sym("x", n)
    solver = casadi.nlpsol("solver", "ipopt", {"x": symbol, "f": objective(symbol), "g": constraint(symbol)}, options)

    began = time.perf_counter()
    solution = solver(x0=start.cpu().numpy(), lbg=0, ubg=0)["x"]
    seconds = time.perf_counter() - began
    stats = solver.stats()
    errors = measure(problem, start.new_tensor(solution.nonzeros()))
    return Outcome(*errors, stats["return_status"], stats["iter_count"], seconds)
