"""Reproduce section 4 of Curtis, Robinson and Zhou (2024). The defaults are the paper's protocol."""

import argparse
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from benchmarks.paper import tables
from benchmarks.paper.arguments import at_least
from benchmarks.paper.config import METHODS, PROBLEMS, QUICK, Config
from benchmarks.paper.experiment import run_experiment
from benchmarks.paper.figure import save_box_plots


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="tiny problems, one seed, low limits; other flags override these")
    add("--problems", nargs="+", choices=PROBLEMS, help="distributed and boundary are the control problems")
    add("--methods", nargs="+", choices=METHODS, help="SISQO_exact and Subgrad also run SISQO, for their budget")
    add("--noise", nargs="+", type=float, help="noise levels (default: 1e-4 1e-2 1e-1)")
    add("--seeds", type=at_least(1), help="number of seeds (default: 5)")
    add("--grid", type=at_least(2), help="interior points per side in the control problems (default: 99)")
    add("--small", action="store_true", default=None, help="CUTEst problems of about 20 variables")
    add("--max-iterations", type=at_least(1), help="outer iterations per run (default: 1000)")
    add("--max-krylov", type=at_least(1), help="end a run with the step that brings CG + MINRES iterations to this")
    add("--device", help="torch device (default: cpu)")
    add("--rerun", nargs="+", choices=METHODS, default=(), help="ignore the cached runs of these methods")
    add("--output", type=Path, default=Path("results/paper"), help="for runs and reports (default: %(default)s)")
    return parser.parse_args(argv)


def configure(arguments: argparse.Namespace) -> Config:
    config = QUICK if arguments.quick else Config()
    for field in fields(Config):
        value = getattr(arguments, field.name)
        if isinstance(value, list):
            value = tuple(dict.fromkeys(value))
        if value is not None:
            config = replace(config, **{field.name: value})
    return config


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(argv)
    config, output = configure(arguments), arguments.output
    output.mkdir(parents=True, exist_ok=True)
    results = run_experiment(config, output / "runs", arguments.rerun)
    reports = {
        "table1.md": tables.control_table(config, results),
        "cutest.md": tables.cutest_table(config, results),
        "robust.md": tables.robust_table(config, results),
    }
    # Each report carries its own settings, since a narrower experiment replaces only some of them.
    settings = tables.settings_table(config)
    for name, text in reports.items():
        if text:
            (output / name).write_text(f"{text}\n{settings}", encoding="utf-8")
            print(text)
    save_box_plots(config, results, output / "figure1.png")
    print(f"Results are in {output}")


if __name__ == "__main__":
    main()
