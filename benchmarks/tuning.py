"""Finds a peer's settings for a task, on a seed that no table reports, and stores them in `tuned.json`."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

SEED = 0
STORE = Path(__file__).with_name("tuned.json")
_MOST_MOVES = 4

Setting = tuple[tuple[str, float], ...]


class Axis(NamedTuple):
    start: float
    factor: float
    other_start: float | None = None  # of a second search, if it scores better; it may lie beyond a plateau


def search(axes: Mapping[str, Axis], score: Callable[[Setting], Any]) -> Setting:
    first = tuple((name, axis.start) for name, axis in axes.items())
    other = tuple((name, axis.other_start or axis.start) for name, axis in axes.items())
    starts = [first, other] if score(other) < score(first) else [first]
    return min((_descended(start, axes, score) for start in starts), key=score)


def _descended(first: Setting, axes: Mapping[str, Axis], score: Callable[[Setting], Any]) -> Setting:
    """Take each axis in turn, and go up it, or else down it, for as long as that lowers the score."""
    best, least = dict(first), score(first)
    for name, axis in axes.items():
        start = best[name]
        for factor in (axis.factor, 1 / axis.factor):
            for _ in range(_MOST_MOVES):
                trial = best | {name: float(f"{best[name] * factor:.3g}")}
                if not (found := score(tuple(trial.items()))) < least:
                    break
                best, least = trial, found
            if best[name] != start:
                break
    return tuple(best.items())


def stored(task: str, peer: str) -> Setting:
    return tuple(json.loads(STORE.read_text(encoding="utf-8"))[f"{task}: {peer}"].items())


def store(settings: Mapping[tuple[str, str], Setting]) -> None:
    """Add these, by task and peer, to those that are there."""
    known = json.loads(STORE.read_text(encoding="utf-8"))
    known |= {f"{task}: {peer}": dict(setting) for (task, peer), setting in settings.items()}
    lines = (f"  {json.dumps(key, ensure_ascii=False)}: {json.dumps(known[key])}" for key in sorted(known))
    STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
