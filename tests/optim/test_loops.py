"""Features of training loops, each against the plain loop that it should equal."""

import gc

import pytest
import torch
from torch import nn

from sisqo_torch import SISQO, SISQOAdam
from tests.support import (
    Regression,
    at_once,
    declare,
    each_gradient_optimizer,
    each_jacobian,
    each_kind,
    each_optimizer,
    residual,
)


def pair(device, method, *arguments, **settings):
    problems = Regression(device), Regression(device)
    return [item for problem in problems for item in (problem, problem.optimizer(method, *arguments, **settings))]


@each_gradient_optimizer
def test_a_closure_runs_once_with_gradients_on_and_its_loss_is_returned(method, device):
    problem, optimizer, plain, reference = pair(device, method)
    losses = []

    def closure():
        optimizer.zero_grad()
        losses.append(problem.loss(len(losses)))
        losses[-1].backward()
        return losses[-1]

    with torch.no_grad():
        assert optimizer.step(closure) is losses[0] and optimizer.step(closure=closure) is losses[1]
    assert len(losses) == 2 and torch.equal(problem.values(), plain.train(reference, 2))


@pytest.mark.parametrize("setting", [{"lipschitz": "estimate"}, {"hessian": "lbfgs"}])
def test_a_replayed_closure_sees_the_same_draws_and_settings_and_leaves_no_trace(setting, device):
    problem = Regression(device, middle=[nn.BatchNorm1d(6)])
    optimizer, seen, gradients = problem.optimizer(SISQO, **setting), [], []

    def closure():
        optimizer.zero_grad()
        problem.loss(0).backward()
        gradients.append(problem.net[0].weight.grad.clone())
        draw = torch.rand((), device=device).item()
        seen.append((draw, torch.is_autocast_enabled(device.type), torch.backends.cuda.flash_sdp_enabled()))

    with torch.autocast(device.type, torch.bfloat16):
        optimizer.step(closure)
    assert len(seen) > 1 and set(seen) == {(seen[0][0], True, True)}
    assert torch.equal(problem.net[0].weight.grad, gradients[0]) and not torch.equal(gradients[0], gradients[1])
    assert problem.net[1].num_batches_tracked == 1


@each_gradient_optimizer
def test_grad_scaler_unscales_and_skips_an_overflow(method, device):
    problem, optimizer, plain, reference = pair(device, method)
    scaler = torch.amp.GradScaler(device.type, init_scale=1024.0)
    for index, factor in [(0, 1.0), (1, torch.inf), (1, 1.0)]:
        optimizer.zero_grad()
        scaler.scale(problem.loss(index) * factor).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 512 and optimizer.report.step == 2
    assert torch.equal(problem.values(), plain.train(reference, 2))


@each_kind
@each_gradient_optimizer
@each_jacobian
def test_autocast_does_not_reach_the_constraints(jacobian, method, kind, device):
    def run(inside):
        problem = Regression(device)
        optimizer = problem.optimizer(method, kind, jacobian=jacobian)
        for index in range(2):
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16):
                loss = problem.loss(index)
            loss.backward()
            with torch.autocast(device.type, torch.bfloat16, enabled=inside):
                optimizer.step()
                assert torch.is_autocast_enabled(device.type) == inside
        return problem.values()

    assert torch.equal(run(inside=True), run(inside=False))


@each_kind
def test_a_constraint_may_ask_for_autocast_itself(kind, device):
    problem = Regression(device, points=2)
    coarse = torch.autocast(device.type, torch.bfloat16)(lambda net, x: net(x) - 0.5)
    problem.train(problem.optimizer(SISQOAdam, kind, coarse, options=at_once()), 10)
    assert (problem.net(problem.points) - 0.5).abs().max() < 0.05


@each_gradient_optimizer
def test_accumulated_and_clipped_gradients(method, device64):
    problem, plain = Regression(device64, torch.float64), Regression(device64, torch.float64)
    optimizer, reference = problem.optimizer(method), plain.optimizer(method)
    for index in (0, 2, 4):
        optimizer.zero_grad(set_to_none=False)
        problem.loss(index).backward()
        problem.loss(index + 1).backward()
        norm = nn.utils.clip_grad_norm_(problem.net.parameters(), 0.01)
        optimizer.step()
        reference.zero_grad()
        ((plain.loss(index) + plain.loss(index + 1)) * 0.01 / (norm + 1e-6)).backward()
        reference.step()
    torch.testing.assert_close(problem.values(), plain.values())


@each_optimizer
def test_step_hooks_run_once_around_each_step(method, device):
    problem, events = Regression(device), []
    optimizer = problem.optimizer(method)
    optimizer.register_step_pre_hook(lambda o, *_: events.append(o.report and o.report.step))
    optimizer.register_step_post_hook(lambda o, *_: events.append(o.report.step))
    problem.train(optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    problem.train(optimizer, 1)
    assert events == [None, 1, 1, 2]


@pytest.mark.filterwarnings("error::UserWarning")
@each_optimizer
def test_torch_schedulers_drive_the_learning_rate(method, device):
    problem, optimizer, plain, reference = pair(device, method)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=8, cycle_momentum=method is SISQOAdam)
    for index in range(4):
        reference.param_groups[0].update({k: v for k, v in optimizer.param_groups[0].items() if k in ("lr", "betas")})
        assert torch.equal(problem.train(optimizer, 1, index), plain.train(reference, 1, index))
        scheduler.step()


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@each_kind
@each_optimizer
@each_jacobian
def test_a_compiled_model(jacobian, method, kind, device):
    problem, plain = Regression(device), Regression(device)
    problem.net = torch.compile(problem.net, backend="aot_eager")  # like Inductor, it has no double backward
    optimizer = method(
        problem.net.parameters(),
        declare(kind, residual, problem.net, problem.points),
        lr=0.02,
        jacobian=jacobian,
    )
    expected = plain.train(plain.optimizer(method, kind, jacobian=jacobian), 2)
    torch.testing.assert_close(problem.train(optimizer, 2), expected)
    assert "CompiledFunction" in type(problem.net(problem.batches[0]).grad_fn).__name__


@pytest.mark.parametrize("kind", ["callable", "Constraint"])
@pytest.mark.parametrize(("method", "jacobian"), [(SISQO, "dense"), (SISQOAdam, "matrix_free")])
def test_no_graph_outlives_its_step(method, jacobian, kind, device):
    problem, markers = Regression(device), []

    class Marker:
        def __del__(self):
            markers.pop()

    def marked(net, x):
        c = residual(net, x)
        markers.append(None)
        c.grad_fn.metadata["marker"] = Marker()
        return c

    optimizer = problem.optimizer(method, kind, marked, jacobian=jacobian)
    gc.disable()  # a cycle would hold the graph's memory until the collector happens to run
    try:
        problem.train(optimizer, 3)
        assert not markers
    finally:
        gc.enable()
