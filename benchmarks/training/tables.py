"""Write results as Markdown."""

from collections.abc import Sequence

from .summary import Summary


def number(value: float | None) -> str:
    return "–" if value is None else f"{value:.2e}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


def results_table(summaries: Sequence[Summary]) -> str:
    lines = []
    for summary in summaries:
        task = f"{summary.task} ({summary.seconds:g} s)"
        for row in summary.rows:
            label = row.method.label + (" (tuned)" if row.method in summary.finalists else "")
            figures = map(number, (row.error, row.violation, row.worst_error))
            lines.append([task, label, *figures, f"{row.steps:.0f}", str(len(row.runs))])
        if summary.noise_floor is not None:
            lines.append([task, "noise floor", number(summary.noise_floor), "", "", "", ""])
    return table(["task", "method", "error", "largest violation", "worst-seed error", "steps", "seeds"], lines)


def markdown(summaries: Sequence[Summary]) -> str:
    return f"""# Constrained training at equal CPU time

Medians over seeds, on one thread. A peer's label gives its settings: `w` weighs the mean squared constraint, and
`dual` is Cooper's multiplier rate relative to its penalty coefficient. "Tuned" marks the settings chosen on a
separate seed. The noise floor is the error of an exact least-squares fit of the ODE to the same data.

{results_table(summaries)}
"""
