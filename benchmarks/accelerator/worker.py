"""Runs checks in a process of their own, since one may hang, crash, or leave the device unusable."""

import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import torch


class Finding(NamedTuple):
    figures: dict[str, Any]
    failure: str = ""  # empty if the check passed


class Check(NamedTuple):
    part: str
    name: str
    run: Callable[[], Finding]
    seconds: float  # its time limit


class Result(NamedTuple):
    part: str
    name: str
    figures: dict[str, Any]
    failure: str


def run_checks(checks: Sequence[Check], device: str, seconds: float) -> Iterator[Result]:
    """Yield a result for every check as it ends. Those for which none of the `seconds` are left have failed."""
    deadline, worker = time.monotonic() + seconds, None
    try:
        for check in checks:
            start = time.monotonic()
            if start >= deadline:
                yield Result(check.part, check.name, {}, "No time was left to run it.")
                continue
            worker = worker or _Worker(device)
            finding, is_usable = worker.run(check.run, min(check.seconds, deadline - start))
            if not is_usable:
                worker.stop()
                worker = None
            yield Result(
                check.part, check.name, finding.figures | {"seconds": time.monotonic() - start}, finding.failure
            )
    finally:
        if worker:
            worker.stop(patience=5)


class _Worker:
    def __init__(self, device: str) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, device), daemon=True)
        self._process.start()
        theirs.close()

    def run(self, job: Callable[[], Finding], seconds: float) -> tuple[Finding, bool]:
        """Also return whether the process can take another."""
        try:
            self._pipe.send(job)
            if self._pipe.poll(seconds):
                return self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join(1)
            return Finding({}, f"Its process died, with the status {self._process.exitcode}."), False
        return Finding({}, f"It did not end within {seconds:.0f} s."), False

    def stop(self, patience: float = 0) -> None:
        self._pipe.close()
        self._process.join(patience)
        self._process.kill()
        self._process.join(1)


def _serve(pipe: Connection, device: str) -> None:
    torch.set_num_threads(1)
    while True:
        try:
            job = pipe.recv()
        except EOFError:
            return
        try:
            finding = job()
        except Exception:
            finding = Finding({}, traceback.format_exc())
        try:
            torch.zeros(1, device=device).item()  # a failed assertion in a kernel shows at the next wait
        except RuntimeError:
            pipe.send((finding._replace(failure=finding.failure or traceback.format_exc()), False))
        else:
            pipe.send((finding, True))
