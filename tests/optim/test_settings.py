"""Settings and ordinary code that are easy to misread, each against what it should give."""

import copy
import logging
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict

from sisqo_torch import SISQO, Constraint, ConstraintWarning, ExpectedConstraint, SISQOAdam, kkt_error


def pull(optimizer, x, target, steps):
    for _ in range(steps):
        x.grad = x.detach() - target
        optimizer.step()


def test_a_limit_that_is_lifted_leaves_the_value_free():
    x = torch.zeros(2, requires_grad=True)
    limit = Constraint(lambda: x.sum(), upper=1.0)
    optimizer = SISQO([x], limit, lr=0.5)
    pull(optimizer, x, 2.0, 20)
    limit.upper = None
    pull(optimizer, x, 2.0, 30)
    torch.testing.assert_close(x.detach(), torch.full((2,), 2.0))


def test_new_batches_replace_the_estimate():
    x = torch.zeros(1, requires_grad=True)
    mean = ExpectedConstraint(lambda x, batch: x - batch.mean(), x, [torch.ones(4)])
    optimizer = SISQO([x], mean, lr=0.1)
    pull(optimizer, x, 0.0, 60)
    mean.batches = [torch.full((4,), 2.0)]
    pull(optimizer, x, 0.0, 60)
    assert abs(x.item() - 2) < 0.05


def test_an_infinite_batch_is_not_dropped_from_the_mean():
    x = torch.zeros(1, requires_grad=True)
    batches = [torch.ones(2), torch.full((2,), torch.inf)]
    with pytest.raises(ValueError, match="infinite on a batch"):
        pull(SISQOAdam([x], ExpectedConstraint(lambda x, batch: x + batch.mean(), x, batches)), x, 0.0, 3)


def test_draws_inside_a_constraint_follow_the_seed():
    def violation(seed):
        torch.manual_seed(seed)
        x = torch.zeros(3, requires_grad=True)
        pull(optimizer := SISQOAdam([x], lambda: x - torch.rand(3)), x, 0.0, 1)
        return optimizer.report.violation

    assert violation(1) == violation(1) != violation(2)


def test_options_and_layouts_that_would_be_ignored_are_refused():
    x = torch.zeros(4, requires_grad=True)
    with pytest.raises(ValueError, match="no maximize"):
        SISQOAdam([{"params": [x], "maximize": True}], x.sum)
    with pytest.raises(ValueError, match="shares its memory"):
        SISQOAdam([x, x.detach()[1:3].requires_grad_()], x.sum)
    with pytest.raises(ValueError, match="would take"):
        SISQOAdam([x], lambda: x.repeat(20_000), jacobian="dense").step()


def test_batch_norm_stands_still_in_a_branch_that_is_taken_late():
    layer, norm, x, branch = nn.Linear(2, 3), nn.BatchNorm1d(3), torch.randn(5, 2), [nn.Identity()]
    optimizer = SISQOAdam(layer.parameters(), lambda: branch[0](layer(x))[0])
    optimizer.step()
    branch[0] = norm
    optimizer.step()
    assert norm.num_batches_tracked == 0 and not norm.running_mean.any()


def test_a_hook_that_clips_gradients_leaves_the_constraints_derivatives_alone():
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    x.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    pull(SISQO([x], lambda: 30 * x[0] + 40 * x[1] - 25, lr=0.5), x, 0.0, 30)
    torch.testing.assert_close(x.detach(), torch.tensor([0.3, 0.4]).double())


def test_a_scaled_matrix_product_has_the_rows_of_the_plain_one():
    def trained(product):
        torch.manual_seed(0)
        inputs, W = torch.randn(20, 30).double(), torch.randn(30, 1).double().requires_grad_()
        pull(SISQO([W], lambda: product(torch.ones(20, 1).double(), inputs, W), lr=0.1), W, 0.0, 5)
        return W

    fused = trained(lambda c, a, b: torch.addmm(c, a, b, alpha=3))
    torch.testing.assert_close(fused, trained(lambda c, a, b: c + 3 * (a @ b)))


def test_a_complex_parameter_at_an_odd_offset_needs_no_fallback(caplog):
    shift, z = torch.ones(3, requires_grad=True), torch.randn(2, dtype=torch.cfloat, requires_grad=True)
    with caplog.at_level(logging.INFO, "sisqo_torch"):
        SISQOAdam([shift, z], lambda: (z * z).imag + shift.sum()).step()
    assert "finite differences" not in caplog.text


def test_a_true_rate_on_fixed_data_passes_the_derivative_check():
    bias, scores = torch.zeros(1, requires_grad=True), torch.randn(200)

    def rate():
        soft = (scores + bias).sigmoid()
        return ((soft > 0.5) + (soft - soft.detach())).mean()

    pull(SISQOAdam([bias], Constraint(rate, lower=0.8), lr=0.02), bias, 0.0, 100)
    assert abs(rate() - 0.8) < 0.02


@pytest.mark.parametrize("rows", [5, 40])
def test_kkt_error_vanishes_at_a_vertex_of_many_rows(rows):
    x = torch.ones(rows, dtype=torch.float64, requires_grad=True)
    x.grad = -torch.rand(rows).double()
    assert max(kkt_error([x], Constraint(lambda: x**2, upper=1.0))) < 1e-8


def test_a_warning_that_is_an_error_stops_one_step_only():
    x, failures = torch.zeros(1, requires_grad=True), 0
    optimizer = SISQOAdam([x], lambda: torch.cat([x - 1, x + 1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConstraintWarning)
        for _ in range(100):
            try:
                pull(optimizer, x, 0.0, 1)
            except ConstraintWarning:
                failures += 1
    assert failures == 1 and optimizer.report.step == 99


def test_a_large_parameter_beside_the_rows_does_not_hide_a_contradiction():
    x = torch.tensor([0.0, 1e6], requires_grad=True)
    with pytest.warns(ConstraintWarning, match="look infeasible"):
        pull(SISQO([x], lambda: x[0] - torch.tensor([0.0, 1.0]), lr=0.2), x, x.detach().clone(), 100)


@pytest.mark.parametrize("nth", range(0, 24, 3))
def test_ctrl_c_in_a_cleanup_leaves_the_step_whole_or_undone(nth):
    net = nn.Linear(2, 1)
    optimizer, weight = SISQOAdam(net.parameters(), Constraint(lambda n: n.weight.norm() - 2, net)), net.weight
    optimizer.step()
    before, exits = weight.detach().clone(), []

    def interrupt(frame, *_):
        if frame.f_code.co_name == "__exit__" and "sisqo_torch" in frame.f_back.f_code.co_filename:
            exits.append(None)
            if len(exits) == nth + 1:
                signal.raise_signal(signal.SIGINT)

    handler, tracer = signal.signal(signal.SIGINT, signal.default_int_handler), sys.gettrace()
    try:
        with pytest.raises(KeyboardInterrupt):
            sys.settrace(interrupt)
            optimizer.step()
    finally:
        sys.settrace(tracer)
        signal.signal(signal.SIGINT, handler)
    assert net.weight is weight and torch.equal(weight, before) == (optimizer.report.step == 1)


def test_torchs_full_state_dict_resumes_exactly():
    def build(net):
        return SISQOAdam(net.parameters(), lambda: net.weight.square().sum() - 1)

    net, options = nn.Linear(3, 1, bias=False), StateDictOptions(full_state_dict=True)
    pull(optimizer := build(net), net.weight, 1.0, 3)
    optimizer.zero_grad()
    twin, saved = copy.deepcopy((net, get_optimizer_state_dict(net, optimizer, options=options)))
    set_optimizer_state_dict(twin, resumed := build(twin), saved, options=options)
    pull(optimizer, net.weight, 1.0, 3)
    pull(resumed, twin.weight, 1.0, 3)
    assert torch.equal(net.weight, twin.weight)


def test_a_checkpoint_without_a_moment_is_refused():
    x = torch.ones(2, requires_grad=True)
    pull(optimizer := SISQOAdam([x], lambda: x.sum()), x, 0.0, 1)
    saved = copy.deepcopy(optimizer.state_dict())
    del saved["state"][0]["exp_avg_sq"]
    with pytest.raises(ValueError, match="damaged"):
        optimizer.load_state_dict(saved)


def test_a_run_resumes_exactly_after_a_layer_without_factors_was_frozen():
    def build():
        torch.manual_seed(0)
        net, x = nn.Sequential(nn.Linear(1, 24), nn.LayerNorm(24), nn.Linear(24, 1)), torch.randn(80, 1)
        return net, SISQOAdam(net.parameters(), lambda: net(x) - x.tanh(), lr=0.01)

    def run(net, optimizer, steps):
        for step in steps:
            net[1].requires_grad_(step < 2)
            pull(optimizer, net[0].bias, 0.0, 1)
        return net[0].weight

    first, second = build(), build()
    run(*first, range(4))
    for saver, loader in zip(first, second, strict=True):
        loader.load_state_dict(copy.deepcopy(saver.state_dict()))
    assert torch.equal(run(*first, range(4, 9)), run(*second, range(4, 9)))


def test_running_out_of_memory_once_raises_and_keeps_the_route(caplog):
    x, failures = torch.ones(2, requires_grad=True), [RuntimeError("DefaultCPUAllocator: can't allocate memory")]

    def rows(x):
        if failures:
            raise failures.pop()
        return x.sum()

    optimizer = SISQOAdam([x], Constraint(rows, x))
    with caplog.at_level(logging.INFO, "sisqo_torch"):
        with pytest.raises(RuntimeError, match="allocate memory"):
            optimizer.step()
        optimizer.step()
    assert not caplog.text


def test_fabrics_mixed_precision_stays_out_of_the_constraints():
    from lightning.fabric import Fabric

    model, x = Fabric(accelerator="cpu", precision="bf16-mixed").setup_module(net := nn.Linear(3, 1)), torch.randn(2, 3)
    optimizer = SISQOAdam(net.parameters(), lambda: model(x) - 0.123)
    optimizer.step()
    assert optimizer.restore_feasibility(1e-6).converged and (net(x) - 0.123).abs().max() <= 1e-6


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_the_memory_budget_covers_the_rows_of_a_convolution():
    script = """
import torch
from benchmarks.cost.meters import resident_bytes
from sisqo_torch import Options, SISQOAdam
layer, images = torch.nn.Conv2d(1, 8, 3), torch.randn(96, 1, 24, 24)
rows = lambda: layer(images).tanh().mean((1, 2, 3))
optimizer = SISQOAdam(layer.parameters(), rows, options=Options(memory_budget=2**23))
before = resident_bytes(peak=True)  # not getrusage, whose peak is inherited from the parent process
optimizer.step()
assert resident_bytes(peak=True) - before < 100 * 2**20
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2], timeout=120)
