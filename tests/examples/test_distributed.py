"""The torchrun example, as real processes on the loopback interface."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch.distributed as dist

from examples.distributed import main

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.skipif(not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo")


@pytest.fixture
def port(monkeypatch):
    """A free port on the loopback interface, to which gloo is confined."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_two_ranks_with_half_of_the_constraints_each_meet_them_all(port, tmp_path, left_behind):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    example = [ROOT / "examples" / "distributed.py", "--steps=40", f"--output={tmp_path}", "--sharded"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(torchrun + example, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            output = process.communicate(timeout=240)[0]
        finally:
            process.terminate()  # unlike a kill, this lets torchrun stop its workers
    assert process.returncode == 0
    ((error, violation, own),) = re.findall(r"Error (\S+) and violation (\S+), with (\d+) of 24 .* 0 of 2", output)
    assert float(error) < 0.2 and float(violation) < 2e-2 and int(own) == 12
    left_behind("distributed", 40)


@pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")
def test_the_replicated_form_on_one_rank(port, tmp_path, monkeypatch):
    for name, value in {"RANK": 0, "WORLD_SIZE": 1, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}.items():
        monkeypatch.setenv(name, str(value))
    result = main([f"--output={tmp_path}"])
    assert result.error < 0.1 and result.violation < 1e-3 and not dist.is_initialized()


def test_without_torchrun_it_says_how_to_start(monkeypatch, capsys):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(SystemExit):
        main([])
    assert "torchrun --nproc-per-node 2" in capsys.readouterr().err
