"""Checkpoints that commit d617e0a wrote."""

import dataclasses

import pytest
import torch

from tests.optim.runs import FIXTURE, SETTINGS, Run
from tests.support import assert_identical, vector

pytestmark = pytest.mark.filterwarnings("ignore::sisqo_torch.ConstraintWarning")


def saved_as(name):
    saved = torch.load(FIXTURE, weights_only=True)[name]
    assert saved["optimizer"]["sisqo"]["format_version"] == 1
    return saved


@pytest.mark.parametrize("setting", SETTINGS)
def test_it_loads_whole_and_goes_on_as_the_release_did(setting):
    saved = saved_as(setting)
    run, old = Run(setting, "cpu").load_state_dict(saved), saved["optimizer"]["sisqo"]["state"]
    assert_identical(run.optimizer.multipliers, saved["multipliers"])
    assert old["report"].items() <= dataclasses.asdict(run.optimizer.report).items()
    if old["moments"]:
        entries = [run.optimizer.state[parameter] for parameter in run.problem.net.parameters()]
        assert_identical(vector(entry["exp_avg"] for entry in entries), old["moments"]["first"])
        assert_identical(vector(entry["exp_avg_sq"] for entry in entries), old["moments"]["second"])
    again = Run(setting, "cpu").load_state_dict(run.state_dict())
    start = run.problem.values()
    taken = run.advance_to(saved["steps"] + 1).problem.values()
    assert (taken - saved["next"]).norm() < 0.1 * (saved["next"] - start).norm()
    assert torch.equal(again.advance_to(saved["steps"] + 1).problem.values(), taken)


def test_one_from_before_the_first_step_starts_afresh():
    loaded = Run("Adam, dense", "cpu").load_state_dict(saved_as("unstepped"))
    assert loaded.optimizer.report is None
    assert torch.equal(loaded.advance_to(2).problem.values(), Run("Adam, dense", "cpu").advance_to(2).problem.values())


def test_each_parameter_keeps_its_own_count_of_steps():
    """The first bias sat out two of three steps, and the last bias was frozen when this was saved."""
    run = Run("Adam, dense", "cpu").load_state_dict(saved_as("frozen and thawed")).advance_to(4)
    assert [run.optimizer.state[parameter]["step"] for parameter in run.problem.net.parameters()] == [4, 2, 4, 1]


@pytest.mark.parametrize("spoil", [lambda old: old.pop("state"), lambda old: old["state"].update(memory=3)])
def test_a_damaged_one_is_refused(spoil):
    saved = saved_as("Adam, dense")
    spoil(saved["optimizer"]["sisqo"])
    with pytest.raises(ValueError, match="damaged"):
        Run("Adam, dense", "cpu").load_state_dict(saved)
