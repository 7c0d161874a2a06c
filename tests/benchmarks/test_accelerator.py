"""The accelerator check runs, and can fail."""

import json
import os
import time
import warnings
from dataclasses import replace
from functools import partial

import pytest
import torch

from benchmarks.accelerator import __main__ as command
from benchmarks.accelerator import agreement, timing
from benchmarks.accelerator.cases import CASES
from benchmarks.accelerator.worker import Check, Finding, run_checks
from sisqo_torch import SISQO


def results_in(folder):
    return [json.loads(line) for line in (folder / "results.jsonl").read_text().splitlines()]


def test_the_quick_run_passes(tmp_path):
    status = command.main(["--device=cpu", "--quick", f"--output={tmp_path}"])
    results = results_in(tmp_path)
    assert [result for result in results if result["failure"]] == [] and status == 0
    assert {result["part"] for result in results} == {"agreement", "paper", "demo", "timing"}
    assert sum(result["figures"].get("time ratio", 0) > 0 for result in results) == 4
    assert f"{len(results)} passed, 0 failed" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_it_goes_on_after_an_error_a_crash_and_a_hang(tmp_path, monkeypatch):
    jobs = {
        "raises": (partial(int, "x"), 60),
        "hangs": (partial(time.sleep, 600), 0.1),
        "crashes": (partial(os._exit, 7), 60),
        "passes": (partial(Finding, {"value": 1}), 60),
    }
    monkeypatch.setattr(command, "checks", lambda *_: [Check("part", name, *job) for name, job in jobs.items()])
    assert command.main(["--device=cpu", f"--output={tmp_path}"]) == 1
    raised, hung, crashed, passed = (result["failure"] for result in results_in(tmp_path))
    assert "ValueError" in raised and "did not end" in hung and "died" in crashed and passed == ""
    assert "1 passed, 3 failed" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_a_check_for_which_no_time_is_left_has_failed():
    (result,) = run_checks([Check("part", "late", partial(Finding, {}), 60)], "cpu", 0)
    assert "No time" in result.failure


def test_a_missing_device_is_named(capsys):
    with pytest.raises(SystemExit):
        command.main(["--device=cuda:99"])
    assert "'cuda:99' is not available" in capsys.readouterr().err


def test_other_steps_a_lost_state_and_another_route_each_fail(monkeypatch):
    rates = iter([0.05, 0.0501, 0.05, 0.05])
    case = replace(CASES["SISQO, dense"], route=("matrix_free", None))
    monkeypatch.setitem(CASES, "faulty", replace(case, method=lambda *a, **k: SISQO(*a, **k | {"lr": next(rates)})))
    monkeypatch.setattr(SISQO, "load_state_dict", lambda *_: None)
    failure = agreement.check("faulty", "cpu").failure
    assert "from the CPU's run" in failure and "resumed run differs" in failure and "never" in failure


def test_a_seed_gives_the_cpus_numbers_on_any_device(device):
    def draws(device):
        generator = torch.Generator(device).manual_seed(3)
        first = torch.rand(4, generator=generator, device=device)
        return torch.cat([first, torch.empty_like(first).normal_(generator=generator)])

    with agreement.DrawsOnTheCpu():
        found = draws(device)
    assert found.device.type == device.type and torch.equal(found.cpu(), draws("cpu"))


def test_waits_are_counted_from_cudas_warnings(monkeypatch):
    def step():
        for message in ("called a synchronizing CUDA operation (Triggered internally)", "something else"):
            warnings.warn(message, stacklevel=1)

    modes = []
    monkeypatch.setattr(torch.cuda, "set_sync_debug_mode", modes.append)
    ((place, count),) = timing.waits(step).items()
    assert place.startswith("test_accelerator.py:") and count == 10 and modes == ["warn", "default"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda_reports_a_read_as_a_wait():
    x = torch.ones(1, device="cuda")
    assert timing.waits(x.item).total() == 10 and timing.waits(x.sin).total() == 0
