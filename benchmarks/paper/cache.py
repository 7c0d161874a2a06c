"""One JSON file per run, so that an interrupted experiment resumes."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path

from benchmarks.paper.outcome import Outcome


def cached(
    directory: Path, label: str, settings: Mapping[str, object], run: Callable[[], Outcome], *, refresh: bool = False
) -> Outcome:
    """The stored outcome for these settings, after calling ``run`` if there is none or ``refresh`` is set."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:10]
    path = directory / f"{label}-{digest}.json"
    if path.exists() and not refresh:
        return Outcome(**json.loads(path.read_text())["outcome"])
    outcome = run()
    directory.mkdir(parents=True, exist_ok=True)
    # Renaming is atomic, so an interruption cannot leave half a file under the final name.
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"settings": settings, "outcome": asdict(outcome)}, indent=2))
    partial.replace(path)
    return outcome
