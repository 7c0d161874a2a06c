"""Solve CUTEst problems with noisy gradients, and compare the objective with IPOPT's, which has exact ones."""

import argparse
import math
from collections.abc import Sequence

import torch

from .problem import Problem, hock_schittkowski
from .solvers import ipopt_objective, run_sisqo


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument("--problems", nargs="+", help="default: Hock and Schittkowski's with inequalities or bounds")
    parser.add_argument("--noise", type=float, default=1e-2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--steps", type=int, default=500, help="the most for each problem")
    args, outcomes = parser.parse_args(argv), []
    torch.set_num_threads(1)
    print("| problem | solved | steps | objective | IPOPT's | violation |\n|---|---|---|---|---|---|")
    for name in args.problems or hock_schittkowski():
        if math.isnan(reference := ipopt_objective(problem := Problem(name))):
            print(f"| {name} | left out, since IPOPT fails | | | | |")
            continue
        try:
            solved, steps, objective, violation = run_sisqo(problem, reference, args.noise, args.seed, args.steps)
        except ValueError:  # a step was not finite
            solved, steps, objective, violation = False, 0, math.nan, math.nan
        figures = f"{steps} | {objective:.6g} | {reference:.6g} | {violation:.0e}"
        print(f"| {name} | {'yes' if solved else 'no'} | {figures} |", flush=True)
        outcomes.append(solved)
    print(f"\nSolved {sum(outcomes)} of {len(outcomes)}.")


if __name__ == "__main__":
    main()
