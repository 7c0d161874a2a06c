"""The two command lines, their cache, their limits and their reports."""

import json
import sys

import pytest

from benchmarks.paper import __main__ as runner
from benchmarks.paper.config import Config
from benchmarks.paper.outcome import Outcome, Run
from benchmarks.paper.preconditioned import __main__ as preconditioned
from benchmarks.paper.preconditioned import worker
from benchmarks.paper.preconditioned.process import run_limited
from benchmarks.paper.tables import robust_table

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


def read_runs(directory):
    return {path.name: json.loads(path.read_text()) for path in (directory / "runs").iterdir()}


def test_experiment_keeps_budgets_writes_reports_and_resumes(tmp_path):
    argv = ["--quick", "--problems", "ELEC", "distributed", "--grid", "3", "--max-krylov", "60", "--output"]
    argv.append(str(tmp_path))
    runner.main(argv)
    first = read_runs(tmp_path)
    runs = {(run["settings"]["problem"], run["settings"]["method"]): run["outcome"] for run in first.values()}
    assert len(runs) == 9
    for name, subgrad_factor in [("ELEC", 2), ("distributed", 1)]:
        budget = runs[name, "SISQO"]["krylov_iterations"]
        assert runs[name, "SISQO_exact"]["krylov_iterations"] >= budget > 0
        assert runs[name, "Subgrad"]["iterations"] == subgrad_factor * budget
    for report in ("table1.md", "cutest.md", "robust.md"):
        assert "| max_krylov | 60 |" in (tmp_path / report).read_text(encoding="utf-8")
    assert (tmp_path / "figure1.png").read_bytes().startswith(b"\x89PNG")

    # A repeated run records a different time, so equal files were not repeated.
    runner.main([*argv, "--rerun", "robust"])
    assert [run["settings"]["method"] for name, run in read_runs(tmp_path).items() if run != first[name]] == ["robust"]
    runner.main([*argv, "--methods", "robust", "--max-iterations", "2"])
    assert len(read_runs(tmp_path)) == 10


def test_ratio_counts_only_runs_where_both_settings_meet_the_test():
    results = {}
    for name, paper_error, paper_products in [("ELEC", 0.0, 300), ("LCH", 0.0, 700), ("LUKVLE1", 1.0, 9000)]:
        results[Run(name, "SISQO", 0.1, 0)] = Outcome(0.0, paper_error, 0.0, "", 1, 0.0, 0, paper_products)
        results[Run(name, "robust", 0.1, 0)] = Outcome(0.0, 0.0, 0.0, "", 1, 0.0, 0, 100)
    text = robust_table(Config(noise=(0.1,)), results)
    assert "of 3: paper 2, robust 3. Median ratio over the 2 that have one: 5.0." in text


@needs_proc
def test_preconditioned_sisqo_and_ipopt_agree():
    sisqo = worker.measure("SISQO", 31, 0.01, "cpu")
    ipopt = preconditioned.measure("IPOPT", 31, preconditioned.parse(["--timeout", "120"]))
    assert sisqo.status == "stopping test"
    assert sisqo.krylov_iterations <= 200
    assert max(ipopt.feasibility, ipopt.stationarity) < 1e-8
    assert sisqo.objective == pytest.approx(ipopt.objective, rel=1e-3)
    assert 0 < ipopt.peak_memory < 2e8  # IPOPT's figure must not include torch.


@needs_proc
@pytest.mark.parametrize(
    ("code", "timeout", "reason"),
    [
        ("import time; time.sleep(30)", 0.2, "stopped after 0.2 s"),
        ("import time; held = b'x' * 10**8; time.sleep(30)", 20, "memory cap"),
        ("raise SystemExit(3)", 20, "exit code 3"),
    ],
)
def test_limits_stop_a_process_and_say_why(code, timeout, reason):
    assert reason in run_limited([sys.executable, "-c", code], timeout, memory_cap=5e7)
