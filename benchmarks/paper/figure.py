"""The equivalent of the paper's Figure 1: box plots of the errors on the CUTEst problems."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from benchmarks.paper.config import PAPER_METHODS, Config
from benchmarks.paper.outcome import Results, select
from benchmarks.paper.problems.cutest import CUTEST

# An error can be exactly zero or infinite, which a logarithmic axis cannot show.
ERROR_RANGE = (1e-16, 1e16)


def save_box_plots(config: Config, results: Results, path: Path) -> None:
    """Write the figure, unless the paper's methods have no runs on a CUTEst problem."""
    methods = [method for method in PAPER_METHODS if select(results, CUTEST, method, config.noise[0])]
    if not methods:
        return
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    groups = np.arange(len(config.noise))
    for index, (error, title) in enumerate([("feasibility", "Feasibility error"), ("kkt_error", "KKT error")]):
        axes = figure.add_subplot(1, 2, index + 1, title=title, xlabel="Noise level")
        for slot, method in enumerate(methods):
            errors = [[getattr(o, error) for o in select(results, CUTEST, method, noise)] for noise in config.noise]
            # Taking logarithms first puts the whiskers where they belong on this axis.
            axes.boxplot(
                [np.log10(np.clip(values, *ERROR_RANGE)) for values in errors],
                positions=groups + 0.27 * (slot - (len(methods) - 1) / 2),
                widths=0.22,
                patch_artist=True,
                boxprops={"facecolor": f"C{slot}"},
                medianprops={"color": "black"},
                label=method,
            )
        axes.set_xticks(groups, [f"{noise:g}" for noise in config.noise])
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda exponent, _: f"$10^{{{exponent:g}}}$"))
        axes.grid(axis="y", alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(methods))
    figure.savefig(path, dpi=150)
