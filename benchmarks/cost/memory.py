"""Memory over a long run, each optimizer in a fresh process, where no freed memory can hide a leak."""

import sisqo_torch

from .meters import device_bytes, resident_bytes
from .problems import ring
from .processes import in_fresh_processes
from .report import Figure, Section

STEPS, QUICK_STEPS = 10_000, 100
SAMPLES = 5
RATES = {"SISQO": 0.1, "SISQOAdam": 0.01}


def measure(method: str, steps: int, device: str) -> list[int]:
    """Return the bytes in use after each of `SAMPLES` equal parts of the run."""
    problem, samples = ring(32, 8, device), []
    optimizer = getattr(sisqo_torch, method)(problem.parameters, problem.constraint, lr=RATES[method])
    for _ in range(SAMPLES):
        for _ in range(steps // SAMPLES):
            problem.step(optimizer)
        samples.append(resident_bytes() + (0 if problem.parameters[0].is_cpu else device_bytes(device)))
    return samples


def growth(samples: list[int]) -> float:
    """The largest rise over the first sample, in MB."""
    return (max(samples) - samples[0]) / 1e6


def run(device: str, quick: bool) -> Section:
    steps = QUICK_STEPS if quick else STEPS
    runs = {method: in_fresh_processes(measure, (method, steps, device))[0] for method in RATES}
    return Section(
        "Memory over a long run",
        "Resident memory in MB, plus the tensors on an accelerator, for 32 variables and 8 constraints.",
        ["optimizer", *(f"step {steps * part // SAMPLES:,}" for part in range(1, SAMPLES + 1))],
        [[method, *(f"{sample / 1e6:.2f}" for sample in samples)] for method, samples in runs.items()],
        [Figure(f"{method}: growth in MB", growth(samples)) for method, samples in runs.items()],
    )
