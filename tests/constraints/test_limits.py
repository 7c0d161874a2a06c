"""Inequalities on networks, on every route, and what is refused."""

import copy
import math

import pytest
import torch

from sisqo_torch import (
    SISQO,
    Bounds,
    Constraint,
    ConstraintWarning,
    Options,
    PointwiseConstraint,
    SISQOAdam,
    SISQOGaussNewton,
    kkt_error,
)
from tests.support import (
    Regression,
    assert_identical,
    at_once,
    each_gradient_optimizer,
    each_jacobian,
    vector,
)

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


class Capped:
    """A fit of sin 3x that may not pass ±0.6 at `rows` points."""

    def __init__(self, device="cpu", rows=300):
        torch.manual_seed(0)
        self.net = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1)).to(device)
        self.points = torch.linspace(-1, 1, rows, device=device)[:, None]
        self.constraint = Constraint(lambda: self.values(self.net, self.points), lower=-0.6, upper=0.6)

    def values(self, net, x):
        return net(3 * x)

    def residuals(self, count=64):
        x = 2 * torch.rand(count, 1).to(self.points) - 1
        return self.values(self.net, x) - (3 * x).sin()

    def train(self, optimizer, steps):
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            if isinstance(optimizer, SISQOGaussNewton):
                optimizer.step(lambda: self.values(self.net, self.points[::5]) - (3 * self.points[::5]).sin())
                continue
            optimizer.zero_grad()
            self.residuals().square().mean().backward()
            optimizer.step()
            scheduler.step()
        return optimizer

    def violation(self):
        return self.values(self.net, self.points).abs().max().item() - 0.6

    def error(self):
        return (self.values(self.net, self.points) - (3 * self.points).sin().clamp(-0.6, 0.6)).abs().mean().item()


@pytest.mark.parametrize(
    ("method", "steps", "arguments"),
    [
        (SISQOAdam, 400, {"lr": 0.03}),
        (SISQOAdam, 400, {"lr": 0.03, "jacobian": "matrix_free"}),
        (SISQOAdam, 400, {"lr": 0.03, "jacobian": "matrix_free", "preconditioner": None}),
        (SISQO, 900, {"lr": 0.15}),
        (SISQOGaussNewton, 80, {}),
        (SISQOGaussNewton, 80, {"jacobian": "matrix_free"}),
    ],
)
def test_a_network_meets_its_limits_and_touches_them(method, steps, arguments, device):
    problem = Capped(device)
    optimizer = problem.train(method(problem.net.parameters(), problem.constraint, **arguments), steps)
    assert abs(problem.violation()) < 1e-4 and problem.error() < 0.06
    values, y = problem.values(problem.net, problem.points), optimizer.multipliers
    assert (y * values).sum() / y.abs().sum() > 0.599
    assert 0 < (y != 0).sum() <= optimizer.report.active_rows < 100


def test_points_may_be_redrawn_at_every_step():
    problem = Capped()
    redrawn = Constraint(lambda: problem.values(problem.net, 2 * torch.rand(128, 1) - 1), lower=-0.6, upper=0.6)
    problem.train(SISQOAdam(problem.net.parameters(), redrawn, lr=0.03), 400)
    assert problem.violation() < 1e-3 and problem.error() < 0.06


def test_a_limit_on_a_noisy_value_points_to_expected_constraint():
    x = torch.zeros(2, requires_grad=True)
    optimizer = SISQO([x], Constraint(lambda: x[0] + torch.randn(()), upper=0.0), lr=0.5)
    with pytest.warns(ConstraintWarning, match="is noisy.*use ExpectedConstraint"):
        for _ in range(200):
            x.grad = x.detach() - 3
            optimizer.step()
    assert abs(x[0]) < 0.5  # held on average


@each_jacobian
def test_idle_rows_change_no_step(jacobian, device):
    limited, free = Capped(device), Capped(device)
    limited.constraint.lower, limited.constraint.upper = -1e3, torch.tensor([math.inf])
    for problem, constraints in ((free, []), (limited, limited.constraint)):
        torch.manual_seed(1)
        optimizer = problem.train(SISQO(problem.net.parameters(), constraints, lr=0.01, jacobian=jacobian), 5)
    torch.testing.assert_close(*(vector(p.net.parameters()) for p in (limited, free)))
    assert optimizer.report.active_rows == 0 and not optimizer.multipliers.any()


def test_of_many_idle_rows_few_are_differentiated():
    problem = Capped(rows=5000)
    problem.constraint.lower, problem.constraint.upper = None, 1e3
    report = problem.train(SISQO(problem.net.parameters(), problem.constraint, lr=0.01), 1).report
    assert report.jacobian == "dense" and report.jacobian_products < 150


def test_a_row_leaves_as_soon_as_the_loss_lets_go():
    x = torch.zeros(2, requires_grad=True)
    optimizer = SISQO([x], Constraint(lambda x: x.sum(), x, upper=1.0), lr=1.0)
    for target, expected, y in ((2.0, 0.5, 1.5), (0.25, 0.25, 0.0), (3.0, 0.5, 2.5)):
        for _ in range(2):
            x.grad = x.detach() - target
            optimizer.step()
            torch.testing.assert_close(x.data, torch.full((2,), expected))
        assert optimizer.multipliers.item() == pytest.approx(y) and optimizer.report.active_rows == (y > 0)


@each_gradient_optimizer
def test_noise_in_the_gradient_does_not_push_the_iterates_far_inside(method):
    torch.manual_seed(0)
    x, room = torch.zeros(5, requires_grad=True), []
    optimizer = method([x], Constraint(lambda: x.sum(), upper=0.0), lr=0.02, options=at_once())
    for _ in range(300):
        x.grad = x.detach() - 1 + 3 * torch.randn(5)
        optimizer.step()
        room.append(-x.sum().item())
    assert min(room) > -1e-5 and sum(room) / len(room) < 0.12  # the noise of one SGD step is 0.13


def test_limits_broadcast_over_points_and_equal_ones_make_an_equality():
    torch.manual_seed(0)
    net, points = torch.nn.Linear(1, 3), torch.tensor([[0.0], [1.0]])
    limits = {"lower": torch.tensor([1.0, 2.0, -math.inf]), "upper": [math.inf, 2.0, -3.0]}
    optimizer = SISQO(net.parameters(), PointwiseConstraint(lambda net, p: net(p), net, points, **limits))
    result = optimizer.restore_feasibility()
    assert result.converged and result.initial_violation > 1
    above, equal, below = net(points).T.tolist()
    assert (min(above), *equal, max(below)) == pytest.approx((1, 2, 2, -3), abs=1e-5)


def test_kkt_error_counts_complementarity():
    x = torch.tensor([0.9], requires_grad=True)
    for constraint in (Constraint(lambda x: 5 * x, x, upper=5.0), Bounds(x, upper=1.0)):
        for at, gradient, expected in ((0.9, -1, (0, 0.1)), (1, -1, (0, 0)), (1, 2, (0, 2))):
            x.data, x.grad = torch.tensor([at]).float(), torch.tensor([gradient]).float()
            assert kkt_error([x], constraint) == pytest.approx(expected, abs=1e-5)
    x.data += 2
    assert kkt_error([x], constraint)[0] == 2 and x == 3


@each_gradient_optimizer
@pytest.mark.parametrize("second", ["row", "bound"])
def test_limits_that_contradict_each_other_draw_the_warning(method, second):
    x = torch.zeros(2, requires_grad=True)
    other = Bounds(x, upper=0.0) if second == "bound" else Constraint(lambda: 2 * x.sum(), upper=0.0)
    optimizer = method([x], [Constraint(lambda: x.sum(), lower=1.0), other], lr=0.1, options=at_once())
    with pytest.warns(ConstraintWarning, match="look infeasible"):
        for _ in range(100):
            x.grad = x.detach() - 1
            optimizer.step()


@pytest.mark.parametrize("kind", [Constraint, Bounds])
@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({"lower": 1, "upper": 0}, ValueError, "lower is above upper"),
        ({"lower": torch.tensor([0.0, 2.0]), "upper": 1}, ValueError, "lower is above upper"),
        ({"lower": math.nan}, ValueError, "lower limit: it is NaN"),
        ({"upper": torch.tensor([0, math.nan])}, ValueError, "upper limit: it is NaN"),
        ({"lower": math.inf}, ValueError, "NaN or \\+inf"),
        ({"lower": torch.zeros(2), "upper": torch.ones(3)}, ValueError, "do not broadcast"),
        ({"upper": torch.ones(3)}, ValueError, "'named' has a limit of shape \\(3,\\), which does not broadcast"),
        ({"upper": torch.ones(2, 2)}, ValueError, "does not broadcast to its shape \\(2,\\)"),
        ({"upper": torch.ones(2, requires_grad=True)}, ValueError, "requires a gradient"),
        ({"upper": "1"}, TypeError, "Invalid upper limit"),
    ],
)
def test_bad_limits_are_refused(kind, limits, error, message):
    x = torch.full((2,), 5.0, requires_grad=True)
    with pytest.raises(error, match=message):
        SISQO([x], {"named": kind(x, **limits) if kind is Bounds else kind(torch.sin, x, **limits)}).step()
    assert x.tolist() == [5, 5]


@pytest.mark.parametrize("method", [SISQO, SISQOAdam, SISQOGaussNewton])
def test_resuming_is_exact(method):
    def build():
        problem = Capped()
        constraints = [problem.constraint, Bounds(problem.net[2].parameters(), -0.1, 0.1)]
        return problem, method(problem.net.parameters(), constraints, lr=0.1, options=Options(gentle_start_steps=5))

    (first, optimizer), (second, twin) = build(), build()
    first.constraint.upper = second.constraint.upper = 0.05
    for _ in range(10):
        first.train(optimizer, 1).param_groups[0]["lr"] = 0.1
    second.net.load_state_dict(first.net.state_dict())
    twin.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert_identical(twin.multipliers, optimizer.multipliers)
    for problem, each in ((first, optimizer), (second, twin)):
        torch.manual_seed(1)
        problem.train(each, 5)
    assert torch.equal(vector(first.net.parameters()), vector(second.net.parameters()))
    assert twin.report == optimizer.report and twin.report.active_rows + twin.report.active_bounds > 0


def test_damping_does_not_let_the_loss_push_through_a_limit():
    x = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    cap = Constraint(lambda: x[:1], upper=0.0)
    optimizer, path = SISQOAdam([x], cap, lr=1e-2, betas=(0.9, 0.9), options=at_once()), []
    for step in range(260):
        cap.upper = 0.0 if step < 200 else -0.1  # farther than the trust radius, which therefore raises μ
        x.grad = 1e-2 * torch.randn_like(x)
        x.grad[0] = -1.0
        optimizer.step()
        path.append(x[0].item())
    assert max(path[199:]) < 0.05 and path[-1] == pytest.approx(-0.1)


@each_jacobian
def test_an_active_row_gives_way_no_further_when_the_damping_rises(jacobian):
    """The loss presses on x₀ ≤ 1, and a far limit on x₁ appears, which the trust radius answers with damping."""
    x, upper = torch.tensor([1.0, 0.0], dtype=torch.float64, requires_grad=True), torch.tensor([1.0, 1.0])
    optimizer = SISQOAdam([x], Constraint(lambda: x, upper=upper), lr=0.01, jacobian=jacobian, options=at_once())
    for step in range(301):
        upper[1] = 1.0 if step < 300 else -0.05
        x.grad = torch.tensor([-1.0, 0.0], dtype=torch.float64)
        optimizer.step()
    assert optimizer.report.damping > 1
    assert x[0] < 1.005 and x[1] < -0.005


@pytest.mark.parametrize("seed", range(2))
def test_sampled_rows_follow_the_dense_route_from_a_start_that_violates_many_limits(seed):
    """On some other seeds they part by a few percent, as when the dense one crosses a row that it has not kept."""
    preconditioners = set()

    def losses(jacobian):
        problem = Regression("cpu", torch.float64, points=200, seed=seed)
        net, x, found = problem.net, problem.batches.flatten(0, 1), []
        cap = Constraint(lambda: net(problem.points), upper=net(problem.points).quantile(0.75).item())
        limits = [cap, Bounds(net[2].weight, -0.3, 0.3)]
        optimizer = SISQO(net.parameters(), limits, lr=0.1, jacobian=jacobian, options=at_once())
        for _ in range(15):
            optimizer.zero_grad()
            (loss := (net(x) - x[:, :1]).square().mean()).backward()
            optimizer.step()
            found.append(loss.item())
            preconditioners.add(optimizer.report.preconditioner)
        return found

    assert losses("matrix_free") == pytest.approx(losses("dense"), rel=5e-3)
    assert "sampled_rows" in preconditioners
