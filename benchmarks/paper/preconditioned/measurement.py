"""What one solver's process reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Measurement:
    status: str
    iterations: int
    krylov_iterations: int | None
    setup_seconds: float
    solve_seconds: float
    peak_memory: int  # Bytes, for the whole process.
    feasibility: float
    stationarity: float
    objective: float
