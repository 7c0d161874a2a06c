"""Markdown tables, and their places in the manual."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    first, *others = (f"| {' | '.join(map(str, line))} |\n" for line in (header, *rows))
    return "".join([first, "|---" * len(header) + "|\n", *others])


def number(value: float, form: str = ".1e") -> str:
    return re.sub(r"e\+?(-?)0?(\d)", r"e\1\2", format(value, form)) if value and math.isfinite(value) else f"{value:g}"


def spread(values: Iterable[float], form: str = ".1e") -> str:
    """The median, and the range."""
    values = sorted(values)
    return f"{number(median(values), form)} ({number(values[0], form)}–{number(values[-1], form)})"


def wins(errors: Sequence[float], rivals: Iterable[Sequence[float]]) -> bool:
    """Whether the worst of these is below the best of every rival."""
    return all(max(errors) < min(each) for each in rivals)


def bold(text: str, is_bold: bool) -> str:
    return f"**{text}**" if is_bold else text


def publish(page: Path, name: str, text: str) -> None:
    """Replace what stands between the two comments that mark this table."""
    before, start, rest = page.read_text(encoding="utf-8").partition(f"<!-- table: {name} -->\n")
    _, end, after = rest.partition("<!-- end of table -->")
    if not (start and end):
        raise ValueError(f"{page} has no place marked for the table {name!r}.")
    page.write_text(f"{before}{start}\n{text}\n{end}{after}", encoding="utf-8")
