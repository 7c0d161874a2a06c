"""Optimal control of Poisson's equation from noisy gradients, as in Curtis, Robinson and Zhou (2024).

Find the control z whose state w comes closest to a random target, subject to −Δw = z inside the unit square and
w = 0 on its boundary. The example also shows how to supply a Hessian and a preconditioner.

    python examples/optimal_control.py
"""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from sisqo_torch import SISQO, Options
from sisqo_torch.schedulers import ConstantBeta, PolynomialBeta
from sisqo_torch.tensorboard import attach

CONTROL_COST = 1e-5  # λ
NOISE = 1e-2


class Result(NamedTuple):
    feasibility: float
    stationarity: float
    objective: float
    krylov_iterations: int


def laplacian(w: Tensor) -> Tensor:
    """The five-point stencil, with zeros on the boundary."""
    p = pad(w, (1, 1, 1, 1))
    return (p[:-2, 1:-1] + p[2:, 1:-1] + p[1:-1, :-2] + p[1:-1, 2:] - 4 * w) * (len(w) + 1) ** 2


def sine_solver(axis: Tensor, shift: float) -> Callable[[Tensor], Tensor]:
    """Return r ↦ (Δ² + shift·I)⁻¹r. In the sine basis, Δ is diagonal."""
    n = len(axis)
    basis = math.sqrt(2 / (n + 1)) * torch.sin(math.pi * (n + 1) * axis.outer(axis))
    line = (2 * (n + 1) * torch.sin(math.pi * axis / 2)) ** 2
    eigenvalues = (line[:, None] + line) ** 2 + shift
    return lambda r: (basis @ (basis @ r.view(n, n) @ basis / eigenvalues) @ basis).view_as(r)


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(0)
    h = 1 / (args.grid + 1)
    axis = h * torch.arange(1, args.grid + 1, dtype=torch.float64, device=args.device)
    detunings = (-NOISE / 50, 0, NOISE / 50)
    targets = torch.stack(
        [((4 + i) * axis).sin()[:, None] + ((3 + j) * axis).cos() for i in detunings for j in detunings]
    )
    state = torch.ones_like(targets[0], requires_grad=True)
    control = torch.ones_like(state, requires_grad=True)  # h·z, the scaling that the paper's constants assume
    curvature = CONTROL_COST / h**2

    def loss(target: Tensor) -> Tensor:
        return ((state - target).square().sum() + curvature * control.square().sum()) / 2

    def poisson() -> Tensor:
        return -laplacian(state) - control / h

    # J = [−Δ, −I/h] and H = diag(I, λI/h²), so the J H⁻¹ Jᵀ that a preconditioner inverts is Δ² + I/λ.
    optimizer = SISQO(
        [state, control],
        poisson,
        hessian=torch.cat([torch.ones_like(state), torch.full_like(control, curvature)]).flatten(),
        lipschitz=1.0 if args.unpreconditioned else None,  # the paper's L, or else the curvature that H states
        jacobian_lipschitz=0.0,  # the constraint is linear
        preconditioner=None if args.unpreconditioned else sine_solver(axis, 1 / CONTROL_COST),
        options=Options.paper(kappa=1e-4, merit_parameter=1e-4),
    )
    # The paper keeps β = 1. Preconditioned, one step all but solves the problem, and β = 1/k averages the noise away.
    scheduler = ConstantBeta(optimizer) if args.unpreconditioned else PolynomialBeta(optimizer)
    solve_gram = sine_solver(axis, 1 / h**2)

    @torch.no_grad()
    def errors() -> tuple[float, float]:
        """What `sisqo_torch.kkt_error` gives for the expected loss, but fast, since (JJᵀ)⁻¹ is at hand."""
        by_state, by_control = state - targets.mean(0), curvature * control
        y = solve_gram(laplacian(by_state) + by_control / h)
        remainder = torch.stack([by_state - laplacian(y), by_control - y / h])
        return poisson().abs().max().item(), remainder.abs().max().item()

    history, krylov_iterations = [errors()], 0
    with SummaryWriter(args.output) as writer, trange(args.steps, unit="step") as progress:
        attach(optimizer, writer)
        for step in progress:
            optimizer.zero_grad()
            loss(targets[torch.randint(len(targets), ())]).backward()
            optimizer.step()
            scheduler.step()

            assert optimizer.report is not None
            krylov_iterations += optimizer.report.cg_iterations + optimizer.report.minres_iterations
            feasibility, stationarity = errors()
            history.append((feasibility, stationarity))
            writer.add_scalar("stationarity", stationarity, step + 1)
            progress.set_postfix(feasibility=feasibility, stationarity=stationarity, refresh=False)

    picture = args.output / "optimal_control.png"
    draw({"Mean target": targets.mean(0), "State w": state, "Control z": control / h}, history).savefig(picture)
    objective = sum(loss(target).item() for target in targets) / len(targets)
    result = Result(*history[-1], objective, krylov_iterations)
    print(
        f"Feasibility {result.feasibility:.1e} and stationarity {result.stationarity:.1e} after {args.steps} steps "
        f"and {krylov_iterations:,} Krylov iterations.\nFigure: {picture}\nLogs: tensorboard --logdir {args.output}"
    )
    return result


def draw(fields: dict[str, Tensor], history: list[tuple[float, float]]) -> Figure:
    figure = Figure(figsize=(15, 3.6), layout="constrained")
    *maps, curves = figure.subplots(1, 4)
    target, _, control = (field.abs().max().item() for field in fields.values())
    for axes, (title, field), limit in zip(maps, fields.items(), (target, target, control), strict=True):
        values = field.detach().cpu().numpy().T
        image = axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", vmin=-limit, vmax=limit)
        axes.set(title=title, xlabel="$x_1$", ylabel="$x_2$")
        figure.colorbar(image)
    curves.semilogy(history, label=["feasibility", "stationarity"])
    curves.set(title="Convergence", xlabel="step", ylabel="largest error")
    curves.set_xscale("symlog", linthresh=1, linscale=0.3)
    curves.set_xlim(left=0)
    curves.legend()
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="a device with float64 (default: cpu)")
    parser.add_argument("--grid", type=int, default=99, help="interior points per side (default: the paper's 99)")
    parser.add_argument("--steps", type=int, help="steps to take (default: 100, or 12 with --unpreconditioned)")
    parser.add_argument("--output", type=Path, default="runs/optimal_control", help="folder for the figure and logs")
    parser.add_argument("--unpreconditioned", action="store_true", help="the paper's form; slow, so try --grid 15")
    args = parser.parse_args(argv)
    if args.steps is None:
        args.steps = 12 if args.unpreconditioned else 100
    if min(args.grid, args.steps) < 1:
        parser.error("--grid and --steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
