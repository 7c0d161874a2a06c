"""Subgrad: the stochastic subgradient method on the merit function τf + ‖c‖, best over a list of τ."""

import time

import torch
from torch import Tensor
from torch.nn.functional import normalize

from benchmarks.paper.outcome import FEASIBILITY_TOLERANCE, Incumbent, Outcome, measure
from benchmarks.paper.problems.base import Map, Problem
from benchmarks.paper.problems.control import ControlProblem

CUTEST_MERIT_PARAMETERS = tuple(10.0**-power for power in range(11))
CONTROL_MERIT_PARAMETERS = (1e-2, 1e-4, 1e-6)
PROBE_DISTANCE = 1e-4


def run_subgrad(problem: Problem, seed: int = 0, *, budget: int) -> Outcome:
    """Run each τ for as long as the paper allows against ``budget`` Krylov iterations, and report the best.

    All τ advance together as one batch and see the same noise. The counts are those of one τ.
    """
    began = time.perf_counter()
    control = isinstance(problem, ControlProblem)
    merit_parameters = CONTROL_MERIT_PARAMETERS if control else CUTEST_MERIT_PARAMETERS
    iterations = budget if control else 2 * budget
    generator = torch.Generator().manual_seed(seed + 1)
    tau = problem.start.new_tensor(merit_parameters).unsqueeze(-1)
    x = problem.start.repeat(len(tau), 1)
    incumbent = Incumbent(x)

    for _ in range(iterations):
        gradient = problem.draw_gradient(generator)
        if control:
            c, step = _unit_step(problem, gradient, x, tau)
        else:
            c, step = _estimated_step(problem, gradient, x, tau, generator)
        incumbent.offer(x, c.abs().amax(-1))
        x = x - step
    incumbent.offer(x, problem.constraint(x).abs().amax(-1))

    seconds = time.perf_counter() - began
    evaluations = iterations if control else 2 * iterations
    outcomes = [
        Outcome(*measure(problem, point), "budget", iterations, seconds, 0, evaluations, evaluations, value)
        for point, value in zip(incumbent.x, merit_parameters, strict=True)
    ]
    return min(outcomes, key=lambda outcome: (max(outcome.feasibility, FEASIBILITY_TOLERANCE), outcome.stationarity))


def _unit_step(problem: Problem, gradient: Map, x: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """c and the step for L = 1 and Γ = 0, where α = τ/(τL + Γ) is 1."""
    x = x.detach().requires_grad_()
    c = problem.constraint(x)
    (pull,) = torch.autograd.grad(c, x, _unit(c))
    return c.detach(), pull.addcmul(tau, gradient(x))


def _estimated_step(
    problem: Problem, gradient: Map, x: Tensor, tau: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """c and the step for L and Γ estimated by differences to a random nearby point.

    The change in J is measured along c/‖c‖, the only combination of its rows that the merit function sees.
    """
    probe = PROBE_DISTANCE * _unit(torch.randn(x.shape[-1], generator=generator, dtype=x.dtype).to(x))
    pair = torch.stack([x, x + probe]).requires_grad_()
    c = problem.constraint(pair)
    (pull,) = torch.autograd.grad(c, pair, _unit(c[0]).expand_as(c))
    g = gradient(pair)
    lipschitz, jacobian_lipschitz = ((v[1] - v[0]).norm(dim=-1, keepdim=True) / PROBE_DISTANCE for v in (g, pull))
    return c[0].detach(), tau / (tau * lipschitz + jacobian_lipschitz) * (tau * g[0] + pull[0])


def _unit(v: Tensor) -> Tensor:
    """v/‖v‖, and zero at zero."""
    return normalize(v.detach(), dim=-1, eps=torch.finfo(v.dtype).tiny)
