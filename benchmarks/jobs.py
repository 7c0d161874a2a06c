"""Runs measurements in parallel, one thread each, and keeps their results so that an interrupted command resumes."""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from joblib import Memory, Parallel, delayed
from tqdm import tqdm

ROOT = Path(__file__).parents[1]
Arguments = TypeVar("Arguments", bound=tuple[Hashable, ...])
Result = TypeVar("Result")


def cache_for(*packages: Path) -> Path:
    """A change to their source starts a new folder, so that no table mixes two versions."""
    sources = sorted(path for package in packages for path in package.rglob("*.py"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()
    return ROOT / "results" / "benchmarks" / digest[:12]


class Jobs:
    def __init__(self, cache: Path, workers: int) -> None:
        self._memory, self._workers = Memory(cache, verbose=0), workers

    def cached(self, function: Callable[..., Result]) -> Callable[..., Result]:
        return self._memory.cache(function)

    def run(self, function: Callable[..., Result], calls: Iterable[Arguments]) -> dict[Arguments, Result]:
        """Return the result for each tuple of arguments."""
        return self.spread(self.cached(function), calls)

    def spread(self, function: Callable[..., Result], calls: Iterable[Arguments]) -> dict[Arguments, Result]:
        """The same, without the cache."""
        calls = list(dict.fromkeys(calls))
        pool = Parallel(self._workers, return_as="generator", batch_size=1)
        results = pool(delayed(_on_one_thread)(function, *arguments) for arguments in calls)
        return dict(zip(calls, tqdm(results, total=len(calls), unit="run", leave=False), strict=True))


def _on_one_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    torch.set_num_threads(1)
    dtype = torch.get_default_dtype()
    try:
        return function(*arguments)
    finally:
        torch.set_default_dtype(dtype)
