"""Runs functions in fresh interpreters. As a program: `processes MODULE FUNCTION JSON_ARGUMENTS RESULT_FILE`."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

TIMEOUT = 300
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def in_fresh_processes(function: Callable[..., Any], *calls: Sequence[object]) -> list[Any]:
    """Call `function` with each list of arguments, all at once. Arguments and results travel as JSON."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        paths, running = [Path(folder, str(index)) for index in range(len(calls))], []
        for arguments, path in zip(calls, paths, strict=True):
            job = [function.__module__, function.__name__, json.dumps(arguments), str(path)]
            process = subprocess.Popen(
                [sys.executable, "-m", __name__, *job], cwd=Path(__file__).parents[2], env=os.environ | _ENVIRONMENT
            )
            running.append(cleanup.enter_context(process))
            cleanup.callback(process.kill)
        deadline = time.monotonic() + TIMEOUT
        while (codes := [process.poll() for process in running]) != [0] * len(calls):
            if any(codes):
                raise RuntimeError(f"{function.__name__}{list(calls)} ended with the exit codes {codes}.")
            if time.monotonic() > deadline:
                raise TimeoutError(f"{function.__name__}{list(calls)} took more than {TIMEOUT} s.")
            time.sleep(0.1)
        return [json.loads(path.read_text()) for path in paths]


if __name__ == "__main__":
    module, name, encoded, output = sys.argv[1:]
    torch.set_num_threads(1)
    Path(output).write_text(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(encoded))))
