"""A subprocess under limits on time and on resident memory. Needs Linux, for /proc."""

import contextlib
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

POLL_SECONDS = 0.05


def peak_memory(pid: int | str = "self") -> int:
    """The peak resident set size in bytes, or 0 for a process that has ended.

    ``getrusage`` will not do: a child starts from its parent's peak there.
    """
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return 0


def run_limited(command: Sequence[str], timeout: float, memory_cap: float, cwd: Path | None = None) -> str | None:
    """Run ``command`` and return why it failed, or None if it did not.

    The cap is polled. An address-space limit would stop MUMPS for workspace that it reserves and never touches.
    """
    deadline = time.monotonic() + timeout
    with subprocess.Popen(command, cwd=cwd) as process:
        try:
            while process.poll() is None:
                if (peak := peak_memory(process.pid)) > memory_cap:
                    return f"stopped at the memory cap, holding {peak / 1e6:,.0f} MB"
                if time.monotonic() > deadline:
                    return f"stopped after {timeout:g} s, holding {peak / 1e6:,.0f} MB"
                time.sleep(POLL_SECONDS)
        finally:
            process.kill()
    return f"exit code {process.returncode}" if process.returncode else None
