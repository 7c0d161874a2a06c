"""After any failure, parameters and state are as before, and training goes on as if nothing had happened."""

import copy
import warnings

import pytest
import torch
from torch.overrides import TorchFunctionMode

from sisqo_torch import SISQO, ConstraintWarning, SISQOGaussNewton
from tests.support import Regression, assert_identical, at_once, each_jacobian, each_kind, each_optimizer, residual

each_action = pytest.mark.parametrize("action", ["step", "restore_feasibility"])


class Fuse:
    """Raises at a chosen call."""

    def __init__(self, error):
        self.error, self.calls, self.at = error, 0, None

    def __call__(self):
        self.calls += 1
        if self.calls == self.at:
            raise self.error

    def set(self, at):
        self.calls, self.at = 0, at


class Interrupting(TorchFunctionMode):
    def __init__(self, fuse):
        super().__init__()
        self.fuse = fuse

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__module__", None) == "torch":  # operations, as opposed to switches and attribute reads
            self.fuse()
        return function(*args, **(kwargs or {}))


def snapshot(problem, optimizer):
    gradients = [parameter.grad for parameter in problem.net.parameters()]
    settings = [torch.get_rng_state(), torch.is_grad_enabled(), torch.backends.cuda.flash_sdp_enabled()]
    return copy.deepcopy([problem.values(), optimizer.state_dict(), gradients, settings])


def assert_atomic(problem, optimizer, attempt, fuse, most_failures):
    """Fail at calls spread over the whole attempt, and then succeed with the result of an undisturbed one."""
    before, weights = snapshot(problem, optimizer), copy.deepcopy(problem.net.state_dict())
    parameters = list(problem.net.parameters())
    fuse.set(None)
    attempt()
    expected, calls = snapshot(problem, optimizer), fuse.calls
    assert calls > 1 and not torch.equal(expected[0], before[0])
    problem.net.load_state_dict(weights)
    optimizer.load_state_dict(copy.deepcopy(before[1]))
    torch.set_rng_state(before[3][0])
    for at in sorted({*range(1, calls, -(-calls // most_failures)), calls}):
        fuse.set(at)
        with pytest.raises(fuse.error):
            attempt()
        assert_identical(snapshot(problem, optimizer), before)
        assert all(now is held for now, held in zip(problem.net.parameters(), parameters, strict=True))
    fuse.set(None)
    attempt()
    assert_identical(snapshot(problem, optimizer), expected)


def act(problem, optimizer, action):
    return problem.step(optimizer) if action == "step" else optimizer.restore_feasibility(1e-4)


@each_kind
@each_optimizer
@each_jacobian
@each_action
def test_an_exception_at_any_call_of_a_constraint(action, jacobian, method, kind, device):
    problem, fuse = Regression(device), Fuse(ZeroDivisionError)
    options = at_once(jacobian_reuse=1, check_derivatives=False)
    optimizer = problem.optimizer(method, kind, lambda *a: fuse() or residual(*a), jacobian=jacobian, options=options)
    problem.train(optimizer, 1)
    problem.points += 0.1
    assert_atomic(problem, optimizer, lambda: act(problem, optimizer, action), fuse, most_failures=5)


@each_optimizer
@each_jacobian
@each_action
def test_ctrl_c_at_any_operation(action, jacobian, method, device):
    problem, fuse = Regression(device), Fuse(KeyboardInterrupt)
    optimizer = problem.optimizer(method, "callable", jacobian=jacobian)
    problem.train(optimizer, 1)
    problem.points += 0.1

    def attempt():
        with Interrupting(fuse):
            act(problem, optimizer, action)

    assert_atomic(problem, optimizer, attempt, fuse, most_failures=15)


@each_optimizer
def test_ctrl_c_just_after_any_write_to_the_parameters(method, device, monkeypatch):
    problem, fuse, write = Regression(device), Fuse(KeyboardInterrupt), torch._foreach_copy_
    optimizer = problem.optimizer(method)
    problem.train(optimizer, 1)
    monkeypatch.setattr(torch, "_foreach_copy_", lambda *arguments: (write(*arguments), fuse()))
    assert_atomic(problem, optimizer, lambda: problem.step(optimizer), fuse, most_failures=10)


@each_optimizer
def test_ctrl_c_in_the_derivative_check(method, device):
    problem, expected, fuse = Regression(device), Regression(device), Fuse(KeyboardInterrupt)
    optimizer = problem.optimizer(method, fn=lambda *a: fuse() or residual(*a))
    for at in (1, 2, 3, 4):
        fuse.set(at)
        with pytest.raises(KeyboardInterrupt):
            problem.train(optimizer, 1)
    assert torch.equal(problem.train(optimizer, 2), expected.train(expected.optimizer(method), 2))


@pytest.mark.parametrize("setting", [{"lipschitz": "estimate"}, {"hessian": "lbfgs"}])
def test_an_exception_at_any_call_of_the_closure(setting, device):
    problem, fuse = Regression(device), Fuse(ZeroDivisionError)
    optimizer = problem.optimizer(SISQO, **setting)

    def closure():
        fuse()
        optimizer.zero_grad()
        problem.loss(0).backward()

    optimizer.step(closure)
    closure()
    assert_atomic(problem, optimizer, lambda: optimizer.step(closure), fuse, most_failures=5)


@each_kind
@each_optimizer
@each_jacobian
def test_numbers_that_are_not_finite_and_lasting_runtime_errors(jacobian, method, kind, device):
    problem, expected, faults = Regression(device), Regression(device), [lambda c: c]
    optimizer = problem.optimizer(method, kind, lambda *a: faults[-1](residual(*a)), jacobian=jacobian)
    problem.train(optimizer, 1)
    before = snapshot(problem, optimizer)[:2]
    for fault, error, message in [
        (lambda c: c * torch.nan, ValueError, "constraint is not finite"),
        (lambda c: c + (c * 0).sqrt(), ValueError, "derivative that is not finite"),
        (lambda c: c.view(17), RuntimeError, "17"),
    ]:
        faults.append(fault)
        for action in ("step", "restore_feasibility"):
            with pytest.raises(error, match=message):
                problem.step(optimizer) if action == "step" else optimizer.restore_feasibility(0.0)
        faults.pop()
    problem.net[0].bias.grad[0] = torch.inf
    with pytest.raises(ValueError, match="closure" if method is SISQOGaussNewton else "gradient"):
        optimizer.step(*[lambda: problem.errors(1) * torch.inf] * (method is SISQOGaussNewton))
    assert_identical(snapshot(problem, optimizer)[:2], before)
    reference = expected.optimizer(method, kind, jacobian=jacobian)
    assert torch.equal(problem.train(optimizer, 2, start=1), expected.train(reference, 3))


def test_a_warning_turned_into_an_error_undoes_the_restoration(device):
    problem = Regression(device)
    start = problem.values()
    with warnings.catch_warnings(), pytest.raises(ConstraintWarning):
        warnings.simplefilter("error", ConstraintWarning)
        problem.optimizer(SISQO).restore_feasibility(tol=0.0, max_steps=1)
    assert torch.equal(problem.values(), start)
