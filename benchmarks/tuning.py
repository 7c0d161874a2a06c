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


def search(axes: Mapping[str, Axis], score: Callable[[Setting], Any]) -> Setting:
    """Take each axis in turn, and go up it, or else down it, for as long as that lowers the score."""
    best = {name: axis.start for name, axis in axes.items()}
    least = score(tuple(best.items()))
    for name, axis in axes.items():
        for factor in (axis.factor, 1 / axis.factor):
            for _ in range(_MOST_MOVES):
                trial = best | {name: float(f"{best[name] * factor:.3g}")}
                if not (found := score(tuple(trial.items()))) < least:
                    break
                best, least = trial, found
            if best[name] != axis.start:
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
