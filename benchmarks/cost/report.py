"""A section's figures and targets, as Markdown."""

from collections.abc import Sequence
from typing import NamedTuple

from benchmarks.paper.markdown import table


class Target(NamedTuple):
    description: str
    measured: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.measured >= self.limit if self.at_least else self.measured <= self.limit


class Section(NamedTuple):
    title: str
    explanation: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    targets: Sequence[Target]

    def markdown(self, judged: bool) -> str:
        verdicts = [
            [
                target.description,
                f"{target.measured:.2f}",
                f"{'≥' if target.at_least else '≤'} {target.limit:g}",
                ("met" if target.met else "missed") if judged else "not judged",
            ]
            for target in self.targets
        ]
        parts = [f"# {self.title}\n", f"{self.explanation}\n", table(self.header, self.rows)]
        return "\n".join([*parts, table(["target", "measured", "limit", "verdict"], verdicts)] if verdicts else parts)


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.{3 if seconds < 1e-4 else 2}f}"
