"""The experiment's results as Markdown."""

import itertools
from dataclasses import asdict
from statistics import fmean, median

from benchmarks.paper.config import PAPER_METHODS, Config
from benchmarks.paper.experiment import BUDGETED
from benchmarks.paper.outcome import Outcome, Results, select
from benchmarks.paper.problems.control import CONTROL
from benchmarks.paper.problems.cutest import CUTEST
from benchmarks.tables import table


def settings_table(config: Config) -> str:
    """Every setting, and the dimensions that they lead to."""
    settings = [
        (name, ", ".join(map(str, value)) if isinstance(value, tuple) else value)
        for name, value in asdict(config).items()
    ]
    sizes = [(name, *config.problem(name, 0.0).dimensions) for name in config.problems]
    return f"# Settings\n\n{table(['setting', 'value'], settings)}\n{table(['problem', 'n', 'm'], sizes)}"


def control_table(config: Config, results: Results) -> str:
    """The equivalent of the paper's Table 1. Empty without runs on a control problem."""
    rows = [
        [
            f"{name} control",
            f"{noise:g}",
            method,
            f"{fmean(o.feasibility for o in outcomes):.1e}",
            f"{fmean(o.kkt_error for o in outcomes):.1e}",
            f"{fmean(o.iterations for o in outcomes):,.1f}",
            "-" if method == "Subgrad" else f"{fmean(o.krylov_iterations for o in outcomes):,.0f}",
            _solved(outcomes),
        ]
        for name, noise, method in itertools.product(CONTROL, config.noise, PAPER_METHODS)
        if (outcomes := select(results, [name], method, noise))
    ]
    header = ["problem", "noise", "method", "feasibility", "KKT error", "iterations", "CG + MINRES", "test met"]
    title = f"# Table 1: optimal control on a {config.grid} × {config.grid} grid\n\nMeans over seeds.\n\n"
    return title + table(header, rows) if rows else ""


def cutest_table(config: Config, results: Results) -> str:
    """The medians that Figure 1 draws. Empty without runs on a CUTEst problem."""
    rows = [
        [
            f"{noise:g}",
            method,
            f"{median(o.feasibility for o in outcomes):.1e}",
            f"{median(o.kkt_error for o in outcomes):.1e}",
            _solved(outcomes),
            sum(o.status == "diverged" for o in outcomes),
            "-" if method in BUDGETED else sum(o.status == "Krylov limit" for o in outcomes),
        ]
        for noise, method in itertools.product(config.noise, (*PAPER_METHODS, "SISQO_measured"))
        if (outcomes := select(results, CUTEST, method, noise))
    ]
    header = ["noise", "method", "feasibility", "KKT error", "test met", "diverged", "runs cut by max_krylov"]
    return "# CUTEst\n\nMedians over problems and seeds.\n\n" + table(header, rows) if rows else ""


def robust_table(config: Config, results: Results) -> str:
    """The robust setting against the paper's, with IPOPT beside them. Empty without robust runs."""
    sections = [_robust_section(results, noise) for noise in config.noise if select(results, CUTEST, "robust", noise)]
    introduction = (
        "# The robust setting against the paper's\n\n"
        "Counts are medians over seeds. Products are those with J and Jᵀ, where a dense J counts as m. The ratio is\n"
        "the paper's products over the robust setting's, on the seeds where both meet the stopping test. IPOPT has\n"
        "exact Hessians, no noise, and its own tighter tolerance.\n\n"
    )
    return introduction + "\n".join(sections) if sections else ""


def _robust_section(results: Results, noise: float) -> str:
    rows, ratios = [], []
    always = {"SISQO": 0, "robust": 0}
    for name in CUTEST:
        paper, robust = (select(results, [name], method, noise) for method in always)
        if not robust:
            continue
        for method, outcomes in zip(always, (paper, robust), strict=True):
            always[method] += bool(outcomes) and all(o.solved for o in outcomes)
        both = [
            p.jacobian_products / r.jacobian_products
            for p, r in zip(paper, robust, strict=False)
            if p.solved and r.solved
        ]
        ratios += [median(both)] if both else []
        reference = select(results, [name], "IPOPT", 0.0)
        objectives = [f"{median(o.objective for o in runs):.6g}" if runs else "-" for runs in (robust, reference)]
        ratio = f"{median(both):.1f}" if both else "-"
        rows.append([name, *_costs(paper), *_costs(robust), ratio, *_costs(reference)[:2], *objectives])
    header = ["problem", "paper: test met", "iterations", "products", "robust: test met", "iterations", "products"]
    header += ["ratio", "IPOPT: test met", "iterations", "f, robust", "f, IPOPT"]
    summary = (
        f"Problems that meet the test on every seed, of {len(rows)}: paper {always['SISQO']}, "
        f"robust {always['robust']}."
    )
    if ratios:
        summary += f" Median ratio over the {len(ratios)} that have one: {median(ratios):.1f}."
    return f"## Noise {noise:g}\n\n{table(header, rows)}\n{summary}\n"


def _costs(outcomes: list[Outcome]) -> list[str]:
    if not outcomes:
        return ["-"] * 3
    iterations, products = median(o.iterations for o in outcomes), median(o.jacobian_products for o in outcomes)
    return [_solved(outcomes), f"{iterations:,.0f}", f"{products:,.0f}"]


def _solved(outcomes: list[Outcome]) -> str:
    return f"{sum(o.solved for o in outcomes)}/{len(outcomes)}"
