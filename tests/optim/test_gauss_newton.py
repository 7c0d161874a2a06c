"""`SISQOGaussNewton` against dense solves, closed forms and SciPy."""

import copy
import io

import numpy as np
import pytest
import scipy.optimize
import torch
from torch import nn

from sisqo_torch import Constraint, Options, SISQOGaussNewton
from tests.support import Regression, assert_identical, difference_jacobian, each_jacobian, exact, residual, vector

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")

# (residuals, bytes): the problem has 25 parameters.
HOLDINGS = {"rows": (8, 2**28), "columns": (60, 2**28), "a sample": (60, 8 * 700)}


def misfit(net, x):
    return net(x) - x[:, :1] + 0.3 * x[:, 1:].sin()


def fit(problem, optimizer, steps, start=0):
    for index in range(start, start + steps):
        optimizer.step(lambda index=index: misfit(problem.net, problem.batches[index % len(problem.batches)]))
    return problem.values()


def gauss_newton(problem, **arguments):
    return problem.optimizer(SISQOGaussNewton, **{"lr": 1.0} | arguments)


@each_jacobian
@pytest.mark.parametrize("holding", HOLDINGS)
@pytest.mark.parametrize("seed", range(3))
def test_a_step_with_tight_solves_is_the_dense_solution(seed, holding, jacobian, device64):
    problem, (count, budget) = Regression(device64, torch.float64, seed=seed), HOLDINGS[holding]
    x, parameters = torch.randn(count, 2).to(problem.points), list(problem.net.parameters())
    functions = lambda: misfit(problem.net, x), lambda: residual(problem.net, problem.points)
    (r, c), (A, J) = (f().detach()[:, 0] for f in functions), (difference_jacobian(f, parameters) for f in functions)
    optimizer = gauss_newton(problem, jacobian=jacobian, options=exact(memory_budget=budget))
    before = problem.values()

    loss = optimizer.step(functions[0])

    H = A.T @ A + optimizer.report.hessian_shift * torch.eye(len(before)).to(A)
    kkt = torch.cat([torch.cat([H, J.T], 1), torch.cat([J, J.new_zeros(3, 3)], 1)])
    direction = torch.linalg.solve(kkt, -torch.cat([A.T @ r, c]))[:-3]
    assert optimizer.report.step_size > 0.1 and optimizer.report.test is not None
    torch.testing.assert_close(problem.values() - before, optimizer.report.step_size * direction, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(loss, r.square().mean())


@pytest.mark.parametrize("fresh", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_only_a_fresh_batch_carries_on_the_last_step_where_it_is_blind(seed, fresh, device64):
    torch.manual_seed(seed)
    (first, second), truth = torch.randn(2, 5, 12).to(device64, torch.float64), torch.randn(12).double().to(device64)
    layers, second = [nn.Parameter(truth.new_zeros(2, 3)) for _ in range(2)], second if fresh else first  # of unit 1
    optimizer = SISQOGaussNewton(layers)
    optimizer.step(lambda: first @ (torch.cat(layers).flatten() - truth))
    last = torch.cat(layers).flatten().detach()

    optimizer.step(lambda: second @ (torch.cat(layers).flatten() - truth))

    step, shift = torch.cat(layers).flatten().detach() - last, optimizer.report.hessian_shift
    H = second.T @ second + shift * torch.eye(12).to(last)
    expected = torch.linalg.solve(H, second.T @ second @ (truth - last) + 0.5 * fresh * shift * last)
    torch.testing.assert_close(step, expected * (step.norm() / expected.norm()))  # averaging may shorten it


def test_momentum_cannot_pull_away_from_a_batch_that_is_already_fitted(device64):
    x = nn.Parameter(torch.zeros(2, dtype=torch.float64, device=device64))
    optimizer = SISQOGaussNewton([x])
    optimizer.step(lambda: x.sum(0, keepdim=True) - 10)
    target = x[0].item() - 1e-3
    optimizer.step(lambda: x[:1] - target)
    assert optimizer.report.step_size == 1 and abs(x[0] - target) < 1e-3


@each_jacobian
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_what_scipy_finds_on_a_sphere(seed, dtype, jacobian):
    torch.manual_seed(seed)
    A, b = torch.randn(12, 5, dtype=torch.float64), 2 * torch.randn(12, dtype=torch.float64)
    x = torch.linalg.lstsq(A, b).solution.to(dtype).requires_grad_()
    expected = scipy.optimize.minimize(
        lambda z: np.sum((A.numpy() @ z - b.numpy()) ** 2) / 2,
        x.detach().double().numpy(),
        constraints={"type": "eq", "fun": lambda z: z @ z - 0.25},
        tol=1e-13,
    )
    optimizer = SISQOGaussNewton([x], lambda: x.square().sum() - 0.25, jacobian=jacobian)
    for _ in range(150):
        optimizer.step(lambda: A.to(dtype) @ x - b.to(dtype))

    tolerance = 1e-6 if dtype == torch.float64 else 2e-3
    np.testing.assert_allclose(x.detach(), expected.x, atol=tolerance)
    assert optimizer.multipliers.item() == pytest.approx(-expected.multipliers[0], rel=10 * tolerance)
    assert optimizer.report.violation < 100 * torch.finfo(dtype).eps


def test_without_constraints_it_fits_a_curve_as_scipy_does(device64):
    t = torch.linspace(0, 2, 30, dtype=torch.float64)
    y = 2 * (-1.5 * t).exp() + 0.05 * torch.randn(30)
    expected = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t.numpy()) - y.numpy(), [1, 0], gtol=1e-14)
    p, t, y = t.new_tensor([1.0, 0.0], device=device64).requires_grad_(), t.to(device64), y.to(device64)
    optimizer = SISQOGaussNewton([p])
    for _ in range(25):
        optimizer.step(lambda: p[0] * (-p[1] * t).exp() - y)
    np.testing.assert_allclose(p.detach().cpu(), expected.x, atol=1e-5)


def derivative(values, t):
    return torch.autograd.grad(values.sum(), t, create_graph=True)[0][:, 0]


@pytest.mark.parametrize(
    ("dtype", "fresh", "budget", "tolerance"),
    [
        (torch.float64, True, 2**28, 1e-6),
        (torch.float64, False, 2**28, 1e-6),
        (torch.float32, True, 2**28, 1e-4),
        (torch.float64, True, 8 * 20_000, 1e-4),
    ],
)
def test_a_system_of_equations_with_an_unknown_coefficient(dtype, fresh, budget, tolerance):
    """u' = ωv and v' = −ωu from (0, 1). One more value of v gives ω = 2 away."""
    net = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 2)).to(dtype)
    omega, ends = torch.tensor(1.5, dtype=dtype, requires_grad=True), torch.tensor([[0.0], [1.0]], dtype=dtype)
    known = ends.new_tensor([0, 1, np.cos(2)])

    def equations(t):
        u, v = net(t.requires_grad_()).unbind(1)
        return {"u": derivative(u, t) - omega * v, "v": derivative(v, t) + omega * u}

    parameters, options = [*net.parameters(), omega], Options(memory_budget=budget)
    optimizer = SISQOGaussNewton(parameters, lambda: net(ends).flatten()[[0, 1, 3]] - known, options=options)
    for _ in range(100 if budget == 2**28 else 50):
        t = (torch.rand(48, dtype=dtype) if fresh else torch.linspace(0, 1, 48, dtype=dtype))[:, None]
        optimizer.step(lambda t=t: equations(t))
    assert abs(omega.item() - 2) < 10 * tolerance and optimizer.report.violation < tolerance
    assert (net(t)[:, 0] - (2 * t[:, 0]).sin()).abs().max() < 10 * tolerance


@pytest.mark.parametrize("seed", range(3))
def test_on_noisy_batches_it_settles_at_the_fit_of_all_the_data(seed):
    """The fit of one batch alone would be off by about 0.4."""
    torch.manual_seed(seed)
    A, x = torch.randn(2000, 6, dtype=torch.float64), torch.zeros(6, dtype=torch.float64, requires_grad=True)
    b = A @ torch.arange(6.0).double() + 0.5 * torch.randn(2000)
    ones = torch.ones(1, 6, dtype=torch.float64)
    kkt = torch.cat([torch.cat([A.T @ A, ones.T], 1), torch.cat([ones, torch.zeros(1, 1)], 1)])
    best = torch.linalg.solve(kkt, torch.cat([A.T @ b, torch.tensor([15.0])]))[:6]
    optimizer = SISQOGaussNewton([x], lambda: x.sum() - 15)
    for batch in torch.randint(2000, (400, 16)):
        optimizer.step(lambda batch=batch: A[batch] @ x - b[batch])
    assert torch.dist(x, best) < 0.05 and optimizer.report.violation < 1e-8


def test_points_that_the_closure_draws_are_held_within_a_step_and_change_between_steps():
    problem, seen = Regression("cpu"), []

    def closure():
        seen.append(torch.rand(8, 2))
        return misfit(problem.net, seen[-1])

    optimizer, firsts = gauss_newton(problem), []
    for _ in range(2):
        optimizer.step(closure)
        assert len(seen) > 1 and all(torch.equal(x, seen[0]) for x in seen)
        firsts.append(seen[0])
        seen.clear()
    assert not torch.equal(*firsts)


def test_batch_norm_counts_one_batch_for_each_step():
    problem = Regression("cpu", middle=[nn.BatchNorm1d(6)])
    fit(problem, SISQOGaussNewton(problem.net.parameters()), 3)
    assert problem.net[1].num_batches_tracked == 3


def test_a_group_at_zero_stays_put_and_the_others_meet_the_constraints(device):
    problem = Regression(device)
    held = vector(problem.net[2].parameters())
    groups = [{"params": problem.net[0].parameters()}, {"params": problem.net[2].parameters(), "lr": 0.0}]
    optimizer = SISQOGaussNewton(groups, problem.constraint())
    fit(problem, optimizer, 5)
    assert optimizer.restore_feasibility(1e-5).converged and problem.violation() <= 1e-5
    assert torch.equal(vector(problem.net[2].parameters()), held)


def test_the_learning_rate_is_the_share_of_the_step_that_is_taken():
    moves = []
    for lr in (1.0, 0.25):
        x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
        SISQOGaussNewton([x], lr=lr).step(lambda x=x: x - torch.arange(3))
        moves.append(x.detach())
    torch.testing.assert_close(moves[1], moves[0] / 4)


@each_jacobian
def test_resuming_and_copying_are_exact(jacobian, device):
    first, second, buffer = Regression(device), Regression(device), io.BytesIO()
    optimizer, resumed = (gauss_newton(problem, jacobian=jacobian) for problem in (first, second))
    fit(first, optimizer, 12)
    torch.save([first.net.state_dict(), optimizer.state_dict()], buffer)
    weights, state = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    second.net.load_state_dict(weights)
    resumed.load_state_dict(state)
    ends = []
    for run in [copy.deepcopy((first, optimizer)), (first, optimizer), (second, resumed)]:
        torch.manual_seed(1)
        ends.append(fit(*run, 6, start=12))
    assert torch.equal(ends[0], ends[1]) and torch.equal(ends[1], ends[2])


def faulty_closures(problem):
    batches, calls = iter(torch.randn(99, 8, 2)), []

    def good():
        return misfit(problem.net, problem.batches[0])

    def backward():
        good().square().mean().backward()
        return good()

    def fails_at_a_trial():
        calls.append(None)
        return good() * (1 // (len(calls) < 3))

    return {
        "calls backward": backward,
        "a scalar loss": lambda: good().square().mean(),
        "returned None": lambda: None,
        "needs a closure": None,
        "no residuals": lambda: good()[:0],
        "changes its batch": lambda: misfit(problem.net, next(batches)),
        "closure's 'b' is not finite": lambda: {"a": good(), "b": good() / 0},
        "closure does not depend": lambda: good().detach(),
        "division": fails_at_a_trial,
    }


@pytest.mark.parametrize("earlier_steps", [0, 2])
@pytest.mark.parametrize("message", faulty_closures(None))
def test_a_faulty_closure_is_named_and_changes_nothing(message, earlier_steps):
    problem = Regression("cpu")
    optimizer = gauss_newton(problem)
    before, state = fit(problem, optimizer, earlier_steps), copy.deepcopy(optimizer.state_dict())
    with pytest.raises((ValueError, ZeroDivisionError), match=message):
        optimizer.step(faulty_closures(problem)[message])
    assert torch.equal(problem.values(), before) and all(p.grad is None for p in problem.net.parameters())
    assert_identical(optimizer.state_dict(), state)
    assert not torch.equal(fit(problem, optimizer, 1), before)


def test_a_step_out_of_the_domain_is_shortened():
    x = torch.tensor([4.0, 9.0], dtype=torch.float64, requires_grad=True)
    optimizer = SISQOGaussNewton([x], Constraint(lambda z: z[0] - z[1], x))
    for _ in range(60):
        optimizer.step(lambda: x.log() + 5)
    torch.testing.assert_close(x.detach(), torch.full_like(x, -5.0).exp())
