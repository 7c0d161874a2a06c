"""`Constrained` on constraints that it evaluates itself, against closed forms and the inner optimizer alone."""

import copy
import math

import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from torch import nn
from torch.optim import SGD, Adam, AdamW, Muon, RMSprop, SparseAdam

from sisqo_torch import SISQO, Bounds, Constrained, Constraint, ConstraintWarning, PointwiseConstraint
from tests.support import train_with_decay as train

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")

INNERS = {
    "SGD": lambda params: SGD(params, 0.02, 0.9),
    "AdamW": lambda params: AdamW(params, 0.03, weight_decay=0.0),
    "fused": lambda params: AdamW(params, 0.03, weight_decay=0.0, fused=True),
    "RMSprop": lambda params: RMSprop(params, 0.02),
    "Muon": lambda params: Muon(params, 0.05, weight_decay=0.0),
}


@pytest.mark.parametrize("inner", INNERS)
def test_the_nearest_orthonormal_rows_are_the_polar_factor(inner, device):
    W, target = torch.randn(4, 7, device=device).requires_grad_(), torch.randn(4, 7, device=device)
    optimizer = Constrained(INNERS[inner]([W]), lambda: W @ W.T - torch.eye(4, device=device))
    train(optimizer, lambda: (W - target).square().sum() / 2, 500)
    left, _, right = torch.linalg.svd(target.cpu(), full_matrices=False)
    torch.testing.assert_close(W.detach().cpu(), left @ right, atol=5e-3, rtol=0)
    assert optimizer.report.violation < 1e-6
    y = optimizer.multipliers
    assert (W - target + (y + y.T) @ W).abs().max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_program_with_rows_and_bounds(seed):
    torch.manual_seed(seed)
    A, target, weights = torch.randn(4, 12).double(), 2 * torch.randn(12).double(), torch.logspace(0, 1, 12).double()
    lower, upper = torch.tensor([0.5, -0.3, -math.inf, -9.0]), torch.tensor([0.5, 0.3, -0.5, 9.0])
    x = torch.zeros(12, dtype=torch.float64, requires_grad=True)
    constraints = {"rows": Constraint(lambda x: A @ x, x, lower=lower, upper=upper), "box": Bounds(x, -1.5, 1.5)}
    optimizer = train(Constrained(Adam([x], 0.03), constraints), lambda: weights @ (x - target).square() / 2, 900)
    best = minimize(
        lambda z: weights.numpy() @ (z - target.numpy()) ** 2 / 2,
        0 * target,
        method="SLSQP",
        bounds=[(-1.5, 1.5)] * 12,
        constraints=[LinearConstraint(A[:1], 0.5, 0.5), LinearConstraint(A[1:], lower[1:], upper[1:])],
        options={"ftol": 1e-12},
    )
    torch.testing.assert_close(x.detach(), torch.from_numpy(best.x), atol=5e-3, rtol=0)
    y = optimizer.multipliers
    assert (weights * (x - target) + y["rows"] @ A + y["box"]).norm() < (weights * target).norm() / 100 and y["rows"][
        3
    ] == 0


@pytest.mark.parametrize(("lr", "momentum"), [(0.05, 0.0), (0.01, 0.9), (0.004, 0.95)])
def test_a_loss_without_a_minimum_off_the_rows_does_not_outrun_them(lr, momentum):
    A, weights, V = torch.randn(20, 20) / 4, torch.logspace(-1, 1, 20)[:, None], torch.randn(20, 3) / 10
    optimizer = Constrained(SGD([V.requires_grad_()], lr, momentum), lambda: V.T @ (weights * V) - torch.eye(3))
    train(optimizer, lambda: -(torch.randn(64, 20) @ A @ V).square().sum(1).mean(), 1000)
    best = torch.linalg.svdvals(A / weights.T.sqrt())[:3].square().sum()
    assert (A @ V).square().sum().item() == pytest.approx(best.item(), rel=0.01) and optimizer.report.violation < 1e-4


@pytest.mark.parametrize("seed", [18, 22, 25])
def test_a_nearly_singular_matrix_on_the_way_does_not_throw_the_parameters_away(seed):
    torch.manual_seed(seed)
    target, W = 2 * torch.eye(5) + 0.6 * torch.randn(5, 5), (2 * torch.eye(5)).requires_grad_()
    optimizer = Constrained(SGD([W], 0.01, 0.9), lambda: torch.linalg.slogdet(W)[1])
    distances = []

    def loss():
        distances.append((W - target).norm().item())
        return (torch.randn(32, 5) @ (W - target)).square().sum(1).mean()

    train(optimizer, loss, 1000)
    values = torch.linalg.svdvals(target).double().numpy()
    unit_volume = {"type": "eq", "fun": lambda s: s.prod() - 1}
    best = minimize(lambda s: ((s - values) ** 2).sum(), values, constraints=unit_volume)
    assert distances[-1] ** 2 == pytest.approx(best.fun, rel=0.05) and max(distances) < 3 * distances[0]


def test_a_row_without_a_gradient_does_not_shorten_the_steps():
    x, sizes = torch.full((4,), 1.2, requires_grad=True), []
    optimizer = Constrained(SGD([x], 0.01), [lambda: (x[0] - 9).relu(), lambda: x[1:].square().sum() - 3])
    for _ in range(10):
        optimizer.zero_grad()
        (x * torch.randn(4)).sum().backward()
        optimizer.step()
        sizes.append(optimizer.report.step_size)
    assert sizes == [1] * 10


def test_rows_that_become_contradictory_do_not_stop_the_training():
    x, gap, target = torch.zeros(6, requires_grad=True), torch.tensor(0.0), torch.linspace(-4, 4, 6)
    optimizer, steps = Constrained(Adam([x], 0.03), lambda: torch.stack([x[0] - gap, x[0] + gap])), iter(range(600))

    def loss():
        gap.fill_(3.0 * (next(steps) > 30))
        return (x - target).square().sum()

    with pytest.warns(ConstraintWarning, match="contradict"):
        train(optimizer, loss, 600)
    torch.testing.assert_close(x[1:].detach(), target[1:], atol=0.05, rtol=0)


@pytest.mark.parametrize("inner", INNERS)
def test_under_idle_limits_the_steps_are_the_inner_optimizers_own(inner):
    net = nn.Sequential(nn.Linear(3, 4, bias=False), nn.Dropout(0.2), nn.Linear(4, 2, bias=False))
    twin, x = copy.deepcopy(net), torch.randn(8, 3)
    idle = [Constraint(lambda: net(torch.randn(5, 3)), upper=1e3), Bounds(net[0].weight, -50.0)]
    for model, optimizer in (
        (net, Constrained(INNERS[inner](net.parameters()), idle)),
        (twin, INNERS[inner](twin.parameters())),
    ):
        torch.manual_seed(1)
        train(optimizer, lambda model=model: model(x).square().mean(), 25)
    assert all(map(torch.equal, net.parameters(), twin.parameters()))


def test_parameters_that_no_row_reaches_take_the_inner_optimizers_steps():
    x, other, alone = (torch.ones(3, requires_grad=True) for _ in range(3))
    train(Constrained(Adam([x, other], 0.1), lambda: x.sum()), lambda: x[0] + other.exp().sum(), 15)
    train(Adam([alone], 0.1), lambda: alone.exp().sum(), 15)
    assert torch.equal(other, alone)


def test_a_parameter_that_the_loss_ignores_is_led_by_the_rows():
    x, slack = torch.zeros(2, requires_grad=True), torch.zeros(1, requires_grad=True)
    optimizer = Constrained(Adam([x, slack], 0.05), lambda: x.sum() - slack)
    train(optimizer, lambda: (x - 1).square().sum(), 400)
    assert abs(slack.item() - 2) < 0.01


def test_constraints_of_very_different_scales_are_all_met_from_a_distant_start():
    a, b = (5 * torch.randn(6, 5)).requires_grad_(), torch.randn(5).requires_grad_()
    rows = {"large": lambda: 1e4 * (a.square().sum(1) - 1), "small": lambda: 1e-4 * (b.sum() - 3)}
    report = train(Constrained(Adam([a, b], 1e-4), rows), lambda: a.sum() + b[0], 90, decays=False).report
    assert report.violations["large"] < 1e4 * 1e-5 and report.violations["small"] < 1e-4 * 1e-5


@pytest.mark.parametrize("inner", [lambda params: SparseAdam(params, 0.05), lambda params: SGD(params, 0.1)])
def test_sparse_gradients(inner):
    table, target = nn.Embedding(30, 4, sparse=True), 3 * torch.randn(30, 4)
    optimizer = Constrained(
        inner(list(table.parameters())), Constraint(lambda: table.weight.square().sum(1), upper=1.0)
    )
    train(optimizer, lambda: (table(rows := torch.randperm(30)[:20]) - target[rows]).square().sum() / 2, 500)
    torch.testing.assert_close(table.weight.detach(), target.renorm(2, 0, 1.0), atol=0.02, rtol=0)


def test_a_pointwise_constraint_and_a_complex_parameter():
    net, z = nn.Linear(3, 1), torch.randn(4, dtype=torch.cfloat, requires_grad=True)
    pinned = PointwiseConstraint(lambda net, x, u: net(x) - u, net, torch.eye(3)[:2], torch.ones(2, 1))
    optimizer = Constrained(Adam([*net.parameters(), z], 0.05), [pinned, lambda: z.abs().square() - 1])
    train(optimizer, lambda: net.bias.square().sum() - z.imag.sum(), 700)
    torch.testing.assert_close(z.detach(), torch.full_like(z, 1j), atol=0.01, rtol=0)
    torch.testing.assert_close(net.weight[0, :2].detach(), torch.ones(2), atol=0.01, rtol=0)


def test_bfloat16_weights_hold_to_their_rounding():
    W = torch.randn(8, 16).bfloat16().requires_grad_()
    train(Constrained(Adam([W], 0.02), lambda: W.square().sum(1) - 1), lambda: W[:, 0].sum(), 250)
    assert (W.float().square().sum(1) - 1).abs().max() < 0.02 and W[:, 0].max() < -0.95


def test_a_warm_up_from_zero_and_a_group_that_is_held():
    x, held = torch.ones(2, requires_grad=True), torch.ones(1, requires_grad=True)
    inner = Adam([{"params": [x]}, {"params": [held], "lr": 0.0}], 0.05)
    optimizer = Constrained(inner, lambda: x.square().sum() + held.sum() - 2)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 50, 1 - k / 400))
    for step in range(400):
        x.grad = torch.tensor([3.0, 4.0])
        optimizer.step()
        scheduler.step()
        assert (optimizer.report.outcome == "paused") == (step == 0)
    torch.testing.assert_close(x.detach(), torch.tensor([-0.6, -0.8]), atol=5e-3, rtol=0)
    assert held.item() == 1 and optimizer.param_groups is inner.param_groups


def test_an_equation_at_many_points_is_sent_to_the_other_optimizer():
    net, t = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1)), torch.linspace(-1, 1, 40)[:, None]

    def equation():
        s = t.clone().requires_grad_()
        return torch.autograd.grad(net(s).sum(), s, create_graph=True)[0] - (6 * s).cos()

    with pytest.warns(ConstraintWarning, match="'ode' is not being met.*SISQOAdam") as caught:
        train(Constrained(Adam(net.parameters(), 0.01), {"ode": equation}), lambda: net(t).square().mean(), 400, False)
    assert len(caught) == 1


def test_contradictory_rows_warn_and_stay_between_them():
    x = torch.zeros(3, requires_grad=True)
    with pytest.warns(ConstraintWarning, match="contradict"):
        train(Constrained(Adam([x], 0.01), [lambda: x[0] - 1, lambda: x[0] + 1]), lambda: (x - 0.5).square().sum(), 300)
    assert abs(x[0]) < 1 and torch.allclose(x[1:], torch.tensor(0.5), atol=0.01)


@pytest.mark.parametrize("fault", ["raises", math.nan, math.inf])
@pytest.mark.parametrize("call", range(4, 8))
def test_a_constraint_that_fails_once_leaves_the_run_able_to_go_on(fault, call):
    x, calls = torch.ones(2, requires_grad=True), []

    def circle():
        calls.append(None)
        if len(calls) == call and fault == "raises":
            raise ZeroDivisionError
        return (x.square().sum() - 1) * (fault if len(calls) == call else 1.0)

    optimizer = Constrained(SGD([x], 0.05), circle)
    for _ in range(200):
        x.grad = torch.tensor([0.0, 1.0])
        try:
            optimizer.step()
        except ZeroDivisionError:
            assert fault == "raises"
    torch.testing.assert_close(x.detach(), torch.tensor([0.0, -1.0]), atol=5e-3, rtol=0)


def test_a_constraint_that_stays_nan_warns():
    x = torch.ones(2, requires_grad=True)
    with pytest.warns(ConstraintWarning, match="NaN or infinite"):
        train(Constrained(SGD([x], 0.1), lambda: (-x).sqrt()), lambda: (x - 2).square().sum(), 30)
    assert x.isfinite().all()


def test_restoration_meets_rows_that_the_steps_are_too_light_for():
    A, x = torch.randn(5, 8).double() * torch.logspace(0, -3, 8), torch.zeros(8).double().requires_grad_()
    record = Constrained(SGD([x], 0.1), lambda: A @ x - 1).restore_feasibility(1e-9)
    assert record.converged and record.initial_violation == 1 and (A @ x - 1).abs().max() <= 1e-9


def test_bad_arguments_are_named():
    x = torch.ones(2, requires_grad=True)
    for inner in ([x], torch.optim.LBFGS([x]), SISQO([x], [])):
        with pytest.raises(TypeError, match="wraps a torch optimizer"):
            Constrained(inner, x.sum)
    with pytest.raises(ValueError, match="not among the optimizer's parameters"):
        Constrained(SGD([x]), Bounds(torch.ones(1), 0.0))
    for detached in (lambda: x.detach(), lambda: torch.ones(1, requires_grad=True) * 2):
        with pytest.raises(ValueError, match="does not depend on any trainable parameter"):
            Constrained(SGD([x]), detached).step()
