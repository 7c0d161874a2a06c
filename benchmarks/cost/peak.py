"""The peak memory of a large network under a few constraints, each optimizer in a fresh process."""

import ctypes
import sys
from typing import Any

import torch

from benchmarks.jobs import Jobs
from benchmarks.tables import table
from sisqo_torch import SISQOAdam

from .meters import device_bytes
from .problems import network
from .processes import in_fresh_processes

WIDTH, ROWS = 1580, 8
STEPS = 24  # by then the solves have a preconditioner, and the steps a correction
METHODS = ("AdamW", "matrix_free", "auto")
_M_MMAP_THRESHOLD = -3


def return_freed_memory() -> None:
    """Otherwise glibc keeps freed tensors in the resident set."""
    if sys.platform == "linux":
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**16)


def measure(method: str, width: int, device: str) -> float:
    """Return the peak over the parameters' bytes."""
    return_freed_memory()
    for size in (16, width):  # what torch loads on first use belongs to the baseline
        baseline, problem = device_bytes(device), network(size, ROWS, device)
        jacobian: Any = method
        optimizer = (
            torch.optim.AdamW(problem.parameters)
            if method == "AdamW"
            else SISQOAdam(problem.parameters, problem.constraint, jacobian=jacobian)
        )
        for _ in range(STEPS):
            problem.step(optimizer)
    return (device_bytes(device, peak=True) - baseline) / (4 * problem.size)


def _peak(method: str) -> float:
    return in_fresh_processes(measure, (method, WIDTH, "cpu"))[0]


def copies(jobs: Jobs) -> str:
    peaks = jobs.run(_peak, [(method,) for method in METHODS]).values()
    return table(["AdamW", '`jacobian="matrix_free"`', '`jacobian="auto"`'], [[f"{peak:.1f}" for peak in peaks]])
