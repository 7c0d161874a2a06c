"""Two problems that are solved to the end, and judged by their known solutions."""

from pathlib import Path

from benchmarks.paper.methods.sisqo import run_sisqo
from benchmarks.paper.problems.control import DistributedControl
from examples import burgers as demo

from .worker import Finding


def control(device: str, quick: bool) -> Finding:
    """The paper's method and stopping test, by matrix-free CG and MINRES with no preconditioner."""
    problem = DistributedControl(grid=5 if quick else 15, noise=1e-2, device=device)
    outcome = run_sisqo(problem, max_iterations=30)
    figures = {
        "variables": problem.dimensions[0],
        "feasibility": outcome.feasibility,
        "stationarity": outcome.stationarity,
        "steps": outcome.iterations,
        "Krylov iterations": outcome.krylov_iterations,
    }
    return Finding(figures, "" if outcome.solved else f"The stopping test was not met ({outcome.status}).")


def burgers(device: str, quick: bool, output: Path) -> Finding:
    """Each device draws other points, so the limits are far above the usual figures."""
    arguments, most_error, most_violation = (["--steps=30"], 0.5, 0.5) if quick else ([], 2e-4, 1e-4)
    result = demo.main([*arguments, f"--device={device}", f"--output={output}"])
    solved = result.error <= most_error and result.violation <= most_violation
    failure = f"The error should be at most {most_error:g}, and the violation at most {most_violation:g}."
    return Finding(result._asdict(), "" if solved else failure)
