"""Clocks and memory gauges."""

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch


def now(device: str) -> float:
    """CPU time, which other processes disturb least; on an accelerator, wall time once it has caught up."""
    if torch.device(device).type == "cpu":
        return time.process_time()
    torch.accelerator.synchronize(device)
    return time.perf_counter()


class Stopwatch:
    """Adds up the time spent inside it."""

    def __init__(self, device: str) -> None:
        self.seconds, self._device = 0.0, device

    def __enter__(self) -> None:
        self._start = now(self._device)

    def __exit__(self, *_: object) -> None:
        self.seconds += now(self._device) - self._start

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def timed(*args: Any, **kwargs: Any) -> Any:
            with self:
                return function(*args, **kwargs)

        return timed


def interleaved(jobs: Sequence[Callable[[], int]], rounds: int, device: str) -> list[float]:
    """Run the jobs in turn, and return the median time of each per unit of the work that it reports."""
    samples: list[list[float]] = [[] for _ in jobs]
    for _ in range(rounds):
        for job, times in zip(jobs, samples, strict=True):
            start = now(device)
            units = job()
            times.append((now(device) - start) / units)
    return [statistics.median(times) for times in samples]


def resident_bytes(*, peak: bool = False) -> int:
    key = "VmHWM:" if peak else "VmRSS:"
    (line,) = (line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(key))
    return 1024 * int(line.split()[1])


def device_bytes(device: str, *, peak: bool = False) -> int:
    """Resident memory on the CPU, and the tensors' memory on an accelerator."""
    if torch.device(device).type == "cpu":
        return resident_bytes(peak=peak)
    return (torch.accelerator.max_memory_allocated if peak else torch.accelerator.memory_allocated)(device)
