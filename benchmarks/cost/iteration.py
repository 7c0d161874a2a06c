"""One MINRES iteration, with its termination tests, against its two Jacobian products."""

from typing import NamedTuple

from sisqo_torch import SISQO, Options
from sisqo_torch.step.saddle_point import SaddlePoint

from .meters import interleaved
from .problems import network
from .report import Figure, Section, milliseconds
from .solve import Solve, within_step

ITERATIONS = 10
SETTINGS = {"defaults": Options(), "`Options.paper`": Options.paper(max_krylov_iterations=ITERATIONS)}
SIZES, QUICK_SIZES = [(224, 256), (224, 1024), (704, 256)], [(16, 64)]  # width and points


class Cost(NamedTuple):
    n: int
    system: str
    iteration: float
    products: float


def measure(width: int, points: int, options: Options, rounds: int, device: str) -> Cost:
    problem = network(width, points, device)
    optimizer = SISQO(problem.parameters, problem.constraint, lr=0.1, jacobian="matrix_free", options=options)

    def experiment(solve: Solve) -> Cost:
        jobs = [lambda: solve.iterate(ITERATIONS), lambda: solve.multiply(ITERATIONS)]
        return Cost(
            problem.size,
            "full" if isinstance(solve.system, SaddlePoint) else "reduced",
            *interleaved(jobs, rounds, device),
        )

    return within_step(lambda: problem.step(optimizer), experiment)


def run(device: str, quick: bool) -> Section:
    rows, figures = [], []
    for width, m in QUICK_SIZES if quick else SIZES:
        for name, options in SETTINGS.items():
            cost = measure(width, m, options, 3 if quick else 5 if width > 500 else 11, device)
            times = map(milliseconds, (cost.iteration, cost.products))
            rows.append([f"{cost.n:,}", f"{m:,}", name, cost.system, *times])
            description = f"n = {cost.n:,}, m = {m:,}, {name}: iteration over products"
            figures.append(Figure(description, cost.iteration / cost.products))
    return Section(
        "A MINRES iteration",
        f"A tanh network must take given values at m points. The tangential solve of a real step runs for "
        f"{ITERATIONS} iterations with its termination tests, in turn with as many bare pairs of Jᵀw and Jv. Medians.",
        ["n", "m", "options", "system", "iteration (ms)", "two products (ms)"],
        rows,
        figures,
    )
