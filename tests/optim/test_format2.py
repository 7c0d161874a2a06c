"""Checkpoints of format 2, as commit 7c5b4f1 writes them."""

import copy
from pathlib import Path

import pytest
import torch

from sisqo_torch.checkpoint.packing import unpacked
from sisqo_torch.checkpoint.store import find_record
from tests.optim.runs import LATER_SETTINGS, SETTINGS, Run
from tests.support import assert_identical

FIXTURE, STEPS = Path(__file__).with_name("checkpoint_v2.pt"), 6

pytestmark = pytest.mark.filterwarnings("ignore::sisqo_torch.ConstraintWarning")


@pytest.fixture(scope="module")
def names_in_use():
    runs = (Run(setting, "cpu").advance_to(STEPS) for setting in SETTINGS | LATER_SETTINGS)
    return {name for run in runs for name in unpacked(find_record(run.state_dict()["optimizer"]["state"]))}


@pytest.mark.parametrize("setting", SETTINGS)
def test_it_loads_whole_and_none_of_its_names_has_changed(setting, names_in_use):
    saved = torch.load(FIXTURE, weights_only=True)[setting]
    record = find_record(saved["optimizer"]["state"])
    run = Run(setting, "cpu").load_state_dict(saved)
    assert record["format_version"] == 2
    again, expected = run.state_dict()["optimizer"], copy.deepcopy(saved["optimizer"])
    find_record(expected["state"]).update(format_version=3, random_stream=0, unfactored=[])
    again["state"][0]["sisqo"] = (unpacked(find_record(again["state"])),)
    assert_identical(again, expected)
    assert run.advance_to(STEPS + 1).optimizer.report.step == STEPS + 1
    assert record.keys() <= names_in_use
