"""Checkpoints of format 2, as commit 7c5b4f1 wrote them."""

import dataclasses
from pathlib import Path

import pytest
import torch
from torch import nn

from sisqo_torch.checkpoint.store import find_record
from tests.optim import kinds
from tests.optim.runs import SETTINGS, Run
from tests.support import assert_identical

FIXTURE = Path(__file__).with_name("checkpoint_v2.pt")
# These served a heuristic that is gone, are formed again from what is kept, or are checked in another way below.
NOT_KEPT = (
    *("carried_force", "force_drift", "coasting_", "expectation_batches_owed", "jacobian_drift_per_step"),
    *("gentle_start_forced", "gentle_start_mean_opposition", "multiplier_leverage", "scaled_multiplier_square"),
    *("least_singular", "largest_singular", "normal_step_stretch", "first_constraint", "first_typical"),
    *("first_row_scale", "recent_constraint_norm", "gram_eigenpairs", "format_version", "expectations", "report"),
)

pytestmark = pytest.mark.filterwarnings("ignore::sisqo_torch.ConstraintWarning")


def values_in(record):
    for value in record.values():
        yield value
        yield from values_in(value) if isinstance(value, dict) else ()


def is_among(value, others):
    for other in others:
        try:
            assert type(other) is type(value)
            assert_identical(other, value)
            return True
        except (AssertionError, TypeError, ValueError, RuntimeError):
            continue
    return False


def assert_loaded_whole(optimizer, saved):
    old, kept = find_record(saved["state"]), list(values_in(find_record(optimizer.state)))
    assert old["format_version"] == 2
    assert not [name for name, value in old.items() if not (name.startswith(NOT_KEPT) or is_among(value, kept))]
    assert all(is_among(value, kept) for each in old.get("expectations", {}).values() for value in each.values())
    report = old["report"] | {"outcome": old["report"]["outcome"].replace("coasted", "accepted")}
    assert report.items() <= dataclasses.asdict(optimizer.report).items()
    for key, entry in optimizer.state_dict()["state"].items():
        assert_identical(entry | {"sisqo": None}, saved["state"][key] | {"sisqo": None})


@pytest.mark.parametrize("setting", SETTINGS)
def test_each_route_and_curvature_loads_whole(setting):
    saved = torch.load(FIXTURE, weights_only=True)[setting]
    run = Run(setting, "cpu").load_state_dict(saved)
    assert_loaded_whole(run.optimizer, saved["optimizer"])
    assert run.advance_to(7).optimizer.report.step == 7


@pytest.mark.parametrize("case", kinds.CASES, ids=str)
def test_each_optimizer_and_kind_of_constraint_loads_whole_and_goes_on_as_the_release_did(case):
    saved, run = torch.load(kinds.FIXTURE, weights_only=True)[case], kinds.Run(*case)
    nn.utils.vector_to_parameters(saved["start"].clone(), run.net.parameters())
    run.optimizer.load_state_dict(saved["optimizer"])
    assert_loaded_whole(run.optimizer, saved["optimizer"])
    assert_identical(run.optimizer.multipliers, saved["multipliers"])
    assert (run.step(kinds.STEPS) - saved["next"]).norm() < 0.1 * (saved["next"] - saved["start"]).norm() + 1e-9
