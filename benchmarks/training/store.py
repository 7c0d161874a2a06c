"""Finished runs on disk, one JSON file each, shared safely between processes."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from filelock import FileLock, Timeout

from .methods import Method
from .tasks import TASKS
from .timing import Run, Sample, train


@dataclass(frozen=True)
class Store:
    root: Path
    device: str = "cpu"
    seconds: float | None = None  # None gives each task its own budget

    def budget(self, task: str) -> float:
        return TASKS[task].seconds if self.seconds is None else self.seconds

    def path(self, task: str, method: Method, seed: int) -> Path:
        folder = f"{task}-{self.budget(task):g}s-{self.device.replace(':', '')}"
        return self.root / "runs" / folder / f"{method.label}-seed{seed}.json"

    def load(self, task: str, method: Method, seed: int) -> Run | None:
        path = self.path(task, method, seed)
        if not path.exists():
            return None
        record = json.loads(path.read_text())
        return Run(record["steps"], [Sample(*sample) for sample in record["history"]])

    def save(self, task: str, method: Method, seed: int, run: Run) -> None:
        path = self.path(task, method, seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".tmp")
        draft.write_text(json.dumps(asdict(run)))
        draft.replace(path)  # atomic, so an interrupted write never looks like a result

    def ensure(self, task: str, method: Method, seed: int, *, wait: bool) -> bool:
        """Train unless the result exists. Return False if another process is on it and `wait` is off."""
        path = self.path(task, method, seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(path.with_suffix(".lock"), timeout=-1 if wait else 0):
                if not path.exists():
                    self.save(task, method, seed, train(TASKS[task], method, seed, self.budget(task), self.device))
        except Timeout:
            return False
        return True
