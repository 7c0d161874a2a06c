"""Plot error and violation against CPU time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .methods import OURS
from .summary import Row, Summary
from .timing import SAMPLES


def median_curve(row: Row, quantity: str, times: np.ndarray) -> np.ndarray:
    """Seeds are sampled at slightly different times, so bring them onto one grid first."""
    curves = [
        np.interp(times, [sample.time for sample in run.history], [getattr(sample, quantity) for sample in run.history])
        for run in row.runs
    ]
    return np.median(curves, axis=0)


def plot(summaries: Sequence[Summary], path: Path) -> None:
    figure = Figure(figsize=(13, 3.2 * len(summaries)), layout="constrained")
    for summary, panels in zip(summaries, figure.subplots(len(summaries), 2, squeeze=False), strict=True):
        times = np.linspace(0, summary.seconds, SAMPLES + 1)
        for panel, quantity in zip(panels, ("error", "violation"), strict=True):
            for row in summary.rows:
                style = "-" if row.method.family == OURS else "--"
                panel.plot(times, median_curve(row, quantity, times), style, label=row.method.label)
            panel.set(title=summary.task, xlabel="CPU seconds", ylabel=f"median {quantity}", yscale="log")
        if summary.noise_floor is not None:
            panels[0].axhline(summary.noise_floor, color="gray", linestyle=":", label="noise floor")
        panels[1].legend(*panels[0].get_legend_handles_labels(), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8)
    figure.savefig(path, dpi=120)
