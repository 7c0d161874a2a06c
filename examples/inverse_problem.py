"""Recover the four rates of a predator–prey model from noisy counts, beside Adam with a penalty.

A network fits the counts, subject to the Lotka–Volterra equations x' = x(a − by) and y' = y(dx − c), whose rates
are trained with it. The counts stop early, so only the equations carry the forecast. Adam then gets the same CPU time
for each of several penalty weights, and the weight that comes closest to the true rates is the one it is judged by.
Last, `SISQOGaussNewton` refines the fit on all the counts, and its `covariance` gives each rate an error bar.

    python examples/inverse_problem.py
"""

import argparse
import copy
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from sisqo_torch import SISQOAdam, SISQOGaussNewton
from sisqo_torch.tensorboard import attach

RATES = (1.5, 1.0, 2.0, 1.0)  # a, b, c, d
START = (1.0, 0.8)
LAST_COUNT, END = 4.0, 8.0
NOISE = 0.05  # relative


class Run(NamedTuple):
    """How one method did. Each row of `history` is CPU seconds, `rate_error` and `violation`."""

    rates: list[float]
    rate_error: float  # the largest, relative
    violation: float  # at the nodes
    history: list[tuple[float, float, float]]
    forecast: Tensor


class Result(NamedTuple):
    sisqo: Run
    penalties: dict[float, Run]
    rates: Tensor  # after the refinement
    deviations: Tensor


class Populations(nn.Module):
    """Time ↦ the logarithms of prey and predators."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2))
        self.rates = nn.Parameter(torch.full((4,), 0.5))

    def forward(self, t: Tensor) -> Tensor:
        return self.layers(t[:, None] - END / 2)


def growth(logs: Tensor, rates: Tensor) -> Tensor:
    """The Lotka–Volterra equations, as rates of change of the logarithms."""
    (prey, predators), (a, b, c, d) = logs.exp().unbind(-1), rates
    return torch.stack([a - b * predators, d * prey - c], -1)


def residual(model: Populations, nodes: Tensor) -> Tensor:
    t = nodes.detach().requires_grad_()
    logs = model(t)
    slopes = [torch.autograd.grad(column.sum(), t, create_graph=True)[0] for column in logs.unbind(1)]
    return torch.stack(slopes, 1) - growth(logs, model.rates)


def simulate(grid: Tensor) -> Tensor:
    """The true logarithms, by the classical Runge–Kutta method."""
    path, rates, h = [grid.new_tensor(START).log()], grid.new_tensor(RATES), grid[1] - grid[0]
    for _ in grid[1:]:
        k1 = growth(path[-1], rates)
        k2 = growth(path[-1] + h / 2 * k1, rates)
        k3 = growth(path[-1] + h / 2 * k2, rates)
        k4 = growth(path[-1] + h * k3, rates)
        path.append(path[-1] + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return torch.stack(path)


def with_error_bars(model: Populations, times: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rates that fit all the counts best, and their standard deviations."""
    model, times, counts = copy.deepcopy(model).cpu().double(), times.cpu().double(), counts.cpu().double()
    nodes = torch.linspace(0, LAST_COUNT, 48, dtype=torch.float64)
    optimizer = SISQOGaussNewton(model.parameters(), lambda: residual(model, nodes))

    def misfit() -> Tensor:
        return model(times) - counts

    for _ in range(30):
        optimizer.step(misfit)
    return model.rates.detach(), optimizer.covariance(misfit, model.rates).diagonal().sqrt()


def main(argv: Sequence[str] | None = None) -> Result:
    args = parse(argv)
    torch.manual_seed(args.seed)
    torch.set_num_threads(1)  # the tensors are tiny, and idle threads would count as CPU time
    grid, nodes = (torch.linspace(0, END, count, device=args.device) for count in (801, 32))
    truth = simulate(grid)
    times = grid[grid <= LAST_COUNT]
    counts = truth[: len(times)] + NOISE * torch.randn(len(times), 2).to(args.device)
    untrained = Populations().to(args.device)

    def loss(model: Populations) -> Tensor:
        batch = torch.randint(len(times), (128,), device=args.device)
        return mse_loss(model(times[batch]), counts[batch])

    def train(
        model: Populations, optimizer: torch.optim.Optimizer, objective: Callable[[], Tensor], shares: Iterable[float]
    ) -> Run:
        """Take one step for each share of the run that has passed, under a cosine decay."""
        history, start, mark = [], time.process_time(), 0.0

        def record() -> None:
            error = (model.rates / grid.new_tensor(RATES) - 1).abs().max()
            history.append((time.process_time() - start, error.item(), residual(model, nodes).abs().max().item()))

        for share in shares:
            if share >= mark:
                record()
                mark += 0.01
            optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * (1 + math.cos(math.pi * share)) / 2
            optimizer.zero_grad()
            objective().backward()
            optimizer.step()
        record()
        return Run(model.rates.tolist(), *history[-1][1:], history, model(grid).detach().exp().cpu())

    model = copy.deepcopy(untrained)
    optimizer = SISQOAdam(model.parameters(), lambda: residual(model, nodes), lr=1e-2)
    with SummaryWriter(args.output) as writer:
        attach(optimizer, writer, every=10)
        steps = tqdm(range(args.steps), "SISQOAdam", unit="step")
        sisqo = train(model, optimizer, lambda: loss(model), (step / args.steps for step in steps))

    def penalized(weight: float) -> Run:
        rival = copy.deepcopy(untrained)
        adam = torch.optim.Adam(rival.parameters(), args.penalty_lr, fused=True)
        shares = clock(sisqo.history[-1][0], f"Adam, weight {weight:g}")
        return train(rival, adam, lambda: loss(rival) + weight * residual(rival, nodes).square().mean(), shares)

    result = Result(
        sisqo, {weight: penalized(weight) for weight in args.weights}, *with_error_bars(model, times, counts)
    )
    print(f"\n{'':20}{'a':>7}{'b':>7}{'c':>7}{'d':>7}{'rate error':>12}{'violation':>11}")
    print(f"{'Truth':20}" + "".join(f"{rate:7.3f}" for rate in RATES))
    for name, run in {"SISQOAdam": sisqo, **{f"Adam, weight {w:g}": r for w, r in result.penalties.items()}}.items():
        rates = "".join(f"{rate:7.3f}" for rate in run.rates)
        print(f"{name:20}{rates}{run.rate_error:12.1%}{run.violation:11.1e}")
    for name, row in (("SISQOGaussNewton", result.rates), ("its deviations", result.deviations)):
        print(f"{name:20}" + "".join(f"{value:7.3f}" for value in row))
    picture = args.output / "inverse_problem.png"
    draw(result, grid.cpu(), truth.exp().cpu(), counts.exp().cpu()).savefig(picture)
    print(f"Figure: {picture}\nLogs: tensorboard --logdir {args.output}")
    return result


def clock(seconds: float, name: str) -> Iterator[float]:
    """Yield the share of `seconds` of CPU time that has passed, until none is left."""
    start = time.process_time()
    with tqdm(desc=name, total=100, unit="%") as progress:
        shares = ((time.process_time() - start) / seconds for _ in itertools.count())
        for share in itertools.takewhile(lambda share: share < 1, shares):
            progress.update(math.ceil(100 * share) - progress.n)
            yield share


def draw(result: Result, grid: Tensor, truth: Tensor, counts: Tensor) -> Figure:
    figure = Figure(figsize=(14.5, 3.6), layout="constrained")
    fit, errors, violations, bars = figure.subplots(1, 4, width_ratios=(3, 2, 2, 1.5))
    percent = 100 / torch.tensor(RATES)
    bars.errorbar(list("abcd"), result.rates * percent - 100, 1.96 * result.deviations * percent, fmt="C2o", capsize=4)
    bars.axhline(0, color="0.3")
    bars.set(title="Rates, with 95% intervals", ylabel="% above the truth", xlim=(-0.5, 3.5))
    best = min(result.penalties, key=lambda weight: result.penalties[weight].rate_error)
    fit.plot(grid[: len(counts)], counts, ".", color="0.75", markersize=2)
    fit.plot(grid, truth, color="0.3", linewidth=4, alpha=0.3, label=["truth", None])
    fit.plot(grid, result.penalties[best].forecast, "C1", label=[f"Adam, weight {best:g}", None])
    fit.plot(grid, result.sisqo.forecast, "C0", label=["SISQOAdam", None])
    fit.axvline(LAST_COUNT, color="0.5", linestyle=":")
    fit.set(title="Prey and predators: noisy counts, then the forecast", xlabel="time", ylabel="population")
    fit.set_ylim(0, 1.45 * truth.max().item())
    fit.legend(ncols=3, loc="upper center")
    titles = ("Largest relative error in the rates", "Largest residual at the nodes")
    for column, (axes, title) in enumerate(zip((errors, violations), titles, strict=True), start=1):
        styles = itertools.cycle(("--", ":", "-."))
        for weight, run in result.penalties.items():
            rows, style = torch.tensor(run.history), "-" if weight == best else next(styles)
            axes.semilogy(rows[:, 0], rows[:, column], "C1" + style, linewidth=1, label=f"Adam, weight {weight:g}")
        rows = torch.tensor(result.sisqo.history)
        axes.semilogy(rows[:, 0], rows[:, column], "C0", label="SISQOAdam")
        axes.set(title=title, xlabel="CPU seconds")
    errors.set_yticks([0.01, 0.03, 0.1, 0.3, 1], ["1%", "3%", "10%", "30%", "100%"])
    errors.minorticks_off()
    violations.legend(loc="lower left", fontsize="small")
    return figure


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="where to train (default: cpu)")
    parser.add_argument("--steps", type=int, default=1200, help="steps of SISQOAdam (default: 1200)")
    parser.add_argument("--output", type=Path, default="runs/inverse_problem", help="folder for the figure and logs")
    parser.add_argument("--weights", type=float, nargs="+", default=[0.1, 1, 10], help="penalty weights to try")
    parser.add_argument("--penalty-lr", type=float, default=3e-2, help="Adam's learning rate (default: 0.03)")
    parser.add_argument("--seed", type=int, default=0, help="for the noise, the network and the batches")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    return args


if __name__ == "__main__":
    main()
