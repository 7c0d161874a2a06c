"""A section's measurements, as Markdown."""

from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.tables import table


class Figure(NamedTuple):
    description: str
    value: float


class Section(NamedTuple):
    title: str
    explanation: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    figures: Sequence[Figure] = ()

    def markdown(self) -> str:
        parts = [f"# {self.title}\n", f"{self.explanation}\n", table(self.header, self.rows)]
        figures = [[description, f"{value:.2f}"] for description, value in self.figures]
        return "\n".join([*parts, table(["in short", "value"], figures)] if figures else parts)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.{3 if seconds < 1e-4 else 2}f}"
