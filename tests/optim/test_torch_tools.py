"""`optimizer.state`, as torch's own tools and hooks see it."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

from sisqo_torch import SISQOAdam
from tests.optim.runs import SETTINGS, Run
from tests.support import Regression, assert_identical, each_optimizer

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")


def resumed(first, setting, load):
    second = Run(setting, "cpu")
    for name in ("model", "lr", "beta"):
        second.parts[name].load_state_dict(first.parts[name].state_dict())
    load(second.problem.net, second.optimizer)
    return second


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_distributed_checkpoint_loads_into_a_new_optimizer(setting, tmp_path):
    first = Run(setting, "cpu").advance_to(3)
    first.optimizer.zero_grad()  # torch's helper steps an optimizer that has neither state nor gradients
    dcp.save({"optimizer": get_optimizer_state_dict(first.problem.net, first.optimizer)}, checkpoint_id=tmp_path)

    def load(net, optimizer):
        template = {"optimizer": get_optimizer_state_dict(net, optimizer)}
        assert optimizer.report is None
        dcp.load(template, checkpoint_id=tmp_path)
        set_optimizer_state_dict(net, optimizer, template["optimizer"])

    second, expected = resumed(first, setting, load), Run(setting, "cpu").advance_to(6).problem.values()
    assert torch.equal(first.advance_to(6).problem.values(), expected)
    assert torch.equal(second.advance_to(6).problem.values(), expected)


def test_a_full_state_dict_on_the_cpu():
    first, options = Run("Adam, dense", "cpu").advance_to(3), StateDictOptions(full_state_dict=True, cpu_offload=True)
    saved = get_optimizer_state_dict(first.problem.net, first.optimizer, options=options)
    second = resumed(first, "Adam, dense", lambda *pair: set_optimizer_state_dict(*pair, saved))
    assert torch.equal(second.advance_to(6).problem.values(), first.advance_to(6).problem.values())


@each_optimizer
def test_a_frozen_first_parameter_does_not_lose_the_shared_record(method):
    source, target = Regression("cpu"), Regression("cpu")
    optimizer, loaded = source.optimizer(method), target.optimizer(method)
    source.train(optimizer, 2)
    for problem in (source, target):
        problem.net[0].weight.requires_grad_(False)
    set_optimizer_state_dict(target.net, loaded, get_optimizer_state_dict(source.net, optimizer))
    assert_identical(loaded.multipliers, optimizer.multipliers)


@each_optimizer
def test_hooks_see_the_whole_state(method):
    problem, seen = Regression("cpu"), []
    first, second = problem.optimizer(method), problem.optimizer(method)
    problem.train(first, 2)
    first.register_state_dict_post_hook(lambda _, saved: {"wrapped": copy.deepcopy(saved)})
    second.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    second.register_load_state_dict_post_hook(lambda optimizer: seen.append(optimizer.report), prepend=True)
    second.load_state_dict(first.state_dict())
    assert seen == [first.report]


def test_the_moments_are_adams_and_edits_to_them_count():
    def run(method, *constraints):
        problem = Regression("cpu", torch.float64)
        optimizer = method(problem.net.parameters(), *constraints)
        problem.train(optimizer, 3)
        optimizer.state[problem.net[0].weight]["exp_avg"].zero_()
        del optimizer.state[problem.net[0].bias]
        values, names = problem.train(optimizer, 2), ("exp_avg", "exp_avg_sq")
        return values, [[optimizer.state[p][name] for name in names] for p in problem.net.parameters()]

    torch.testing.assert_close(run(SISQOAdam, []), run(torch.optim.Adam))
