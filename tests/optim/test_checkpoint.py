"""Saving, loading and copying."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, SISQOAdam
from tests.optim.runs import LATER_SETTINGS, SETTINGS, Run
from tests.support import Regression, assert_identical, each_jacobian, each_optimizer


def round_trip(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def test_resuming_in_a_new_process_is_exact_wherever_the_save_falls(device, tmp_path):
    last, expected, saves = 8, {}, []
    for number, setting in enumerate(SETTINGS | LATER_SETTINGS):
        run = Run(setting, device)
        for step in (0, 2, 5, 6) if setting == "Adam, dense" else (2, 6):
            path = tmp_path / f"{number}-{step}.saved"
            torch.save(run.advance_to(step).state_dict() | {"setting": setting}, path)
            saves.append((path, setting, run.optimizer.report, run.advance_to(step + 1).optimizer.report))
        expected[setting] = run.advance_to(last).state_dict()
    assert any(before.gentle_start and after.gentle_start for _, _, before, after in saves if before)
    assert any(after.jacobian_age > 0 for *_, after in saves)

    script = f"from tests.optim.runs import resume_all; resume_all({str(tmp_path)!r}, {str(device)!r}, {last})"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True, timeout=300)
    for path, setting, *_ in saves:
        assert_identical(torch.load(path.with_suffix(".resumed"), weights_only=True), expected[setting])


@each_optimizer
def test_a_state_dict_is_not_changed_by_later_steps(method, device):
    problem = Regression(device)
    optimizer = problem.optimizer(method)
    problem.train(optimizer, 2)
    saved = optimizer.state_dict()
    expected = copy.deepcopy(saved)
    problem.train(optimizer, 2)
    optimizer.load_state_dict(saved)
    problem.train(optimizer, 2)
    assert_identical(saved, expected)


@each_optimizer
def test_the_state_of_bfloat16_weights_is_not_cast_down(method, device):
    problem = Regression(device, torch.bfloat16)
    optimizer, loaded = problem.optimizer(method), problem.optimizer(method)
    problem.train(optimizer, 2)
    loaded.load_state_dict(round_trip(optimizer.state_dict()))
    assert loaded.multipliers.dtype == torch.float32
    assert_identical(loaded.state_dict(), optimizer.state_dict())


@pytest.mark.parametrize("setting", ["Adam, dense", "Adam, matrix-free", "SISQO, L-BFGS"])
def test_a_checkpoint_moves_to_another_dtype_and_device(setting, device):
    source = Run(setting, "cpu", torch.float64).advance_to(2)
    target = Run(setting, device).load_state_dict(round_trip(source.state_dict()))
    found = target.optimizer.multipliers["points"]
    assert_identical(found, source.optimizer.multipliers["points"].float().to(device))
    violation = target.problem.violation()
    assert target.advance_to(4).problem.violation() < violation
    assert target.optimizer.report.step == 4


def test_every_tensor_follows_the_parameters_to_their_device():
    saved, target = Run("Adam, dense", "cpu").advance_to(2).optimizer.state_dict(), Run("Adam, dense", "meta").optimizer
    target.load_state_dict(saved)
    tensors = [leaf for leaf in torch.utils._pytree.tree_leaves(target.state_dict()) if isinstance(leaf, torch.Tensor)]
    assert len(tensors) > 3 and all(tensor.is_meta for tensor in tensors)


def renamed(problem):
    return SISQOAdam(problem.net.parameters(), {"other": problem.constraint()})


def with_fewer_points(problem):
    problem.points = problem.points[:2]
    return problem.optimizer(SISQOAdam)


def with_a_wider_output(problem):
    problem.net[2] = nn.Linear(6, 2).to(problem.points.device)
    return problem.optimizer(SISQOAdam)


def regrouped(problem):
    return SISQOAdam([{"params": [parameter]} for parameter in problem.net.parameters()], problem.constraint())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda problem: problem.optimizer(SISQO), "optimizer: saved SISQOAdam, here SISQO"),
        (renamed, r"constraint names: saved \[''\], here \['other'\]"),
        (with_fewer_points, r"constraint shapes: saved .*\(3, 1\).*here .*\(2, 1\)"),
        (with_a_wider_output, r"parameter shapes.*saved .*\(1, 6\).*here .*\(2, 6\)"),
        (regrouped, "different number of parameter groups"),
    ],
)
def test_another_problem_is_refused_by_name(build, message, device):
    source = Regression(device)
    optimizer, target = source.optimizer(SISQOAdam, lr=0.03), build(Regression(device))
    source.train(optimizer, 1)
    before = target.state_dict()
    with pytest.raises(ValueError, match=message):
        target.load_state_dict(round_trip(optimizer.state_dict()))
    assert_identical(target.state_dict(), before)


def record(saved):
    return saved["state"][0]["sisqo"][0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: saved["state"][0].pop("sisqo"), "not saved by SISQOAdam"),
        (lambda saved: record(saved).update(format_version=99), "format version 99"),
        (lambda saved: record(saved).pop("record"), "damaged"),
        (lambda saved: record(saved).update(record=record(saved)["record"][:-9]), "damaged"),
        (lambda saved: record(saved)["tensors"].popitem(), "damaged"),
        (lambda saved: saved["state"].pop(2), "damaged.*parameter 2"),
        (lambda saved: saved["state"][1].pop("exp_avg_sq"), "damaged.*exp_avg_sq"),
        (lambda saved: saved["state"][1].update(exp_avg=torch.zeros(17)), "damaged.*exp_avg"),
        (lambda saved: saved["state"].update({1: 3}), "damaged"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_refused(spoil, message, device):
    optimizer = Regression(device).optimizer(SISQOAdam)
    optimizer.step()
    saved = copy.deepcopy(optimizer.state_dict())
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)


def test_constraints_that_have_changed_size_load_at_any_size(device):
    source, target = Regression(device), Regression(device)
    optimizer, loaded = source.optimizer(SISQOAdam), target.optimizer(SISQOAdam)
    source.train(optimizer, 1)
    source.points.data = source.points[:2]
    source.train(optimizer, 1)
    loaded.load_state_dict(round_trip(optimizer.state_dict()))
    target.train(loaded, 1)
    assert loaded.report.step == 3 and loaded.multipliers.shape == (3, 1)


@each_optimizer
@each_jacobian
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_trains_its_own_model_identically(duplicate, jacobian, method, device):
    problem = Regression(device)
    optimizer = problem.optimizer(method, jacobian=jacobian)
    problem.train(optimizer, 2)
    (twin, twin_optimizer), start = duplicate((problem, optimizer)), problem.values()
    twin.train(twin_optimizer, 2)
    assert torch.equal(problem.values(), start)
    assert torch.equal(problem.train(optimizer, 2), twin.values())


def test_a_copied_closure_over_the_old_model_is_explained(device):
    problem = Regression(device)
    twin = copy.deepcopy(problem.optimizer(SISQOAdam, "callable"))
    with pytest.raises(ValueError, match="deepcopy does not copy closures"):
        twin.step()
