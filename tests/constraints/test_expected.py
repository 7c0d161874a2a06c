"""`ExpectedConstraint`, against closed forms and means over whole data sets."""

import copy
import io
import itertools
import math
import warnings
from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch
from scipy.optimize import brentq
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from sisqo_torch import (
    SISQO,
    Bounds,
    Constraint,
    ConstraintWarning,
    ExpectedConstraint,
    SISQOAdam,
    SISQOGaussNewton,
    kkt_error,
)
from sisqo_torch.constraints.batches import Batches
from sisqo_torch.globalization.dual_ascent import DualAscent
from tests.support import assert_identical, each_gradient_optimizer

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


def train(optimizer, loss, steps, decays=True):
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps if decays else 10**9)
    for _ in range(steps):
        optimizer.step(lambda: (optimizer.zero_grad(), loss().backward()))
        scheduler.step()
    return optimizer


class Ellipsoid:
    """The point nearest to a target with E[(aᵀx)²] = 1, for a ~ N(μ, I). A batch's value and gradient correlate."""

    def __init__(self, seed=0, device="cpu", batch=8, **limits):
        torch.manual_seed(seed)
        self.mean, self.target = torch.tensor([1.0, 0.5, 0.0], device=device), torch.tensor([2.0, -1, 1], device=device)
        self.moment = torch.eye(3, device=device) + torch.outer(self.mean, self.mean)
        self.x = torch.ones(3, device=device, requires_grad=True)
        batches = iter(lambda: self.mean.cpu() + torch.randn(batch, 3), None)
        self.constraint = ExpectedConstraint(lambda x, a: (a @ x).square().mean() - 1, self.x, batches, **limits)
        self.y = brentq(lambda y: self.value(self.stationary(y)), 0, 50)
        self.solution = self.stationary(self.y)

    def stationary(self, y):
        return torch.linalg.solve(torch.eye(3).to(self.mean) + 2 * y * self.moment, self.target)

    def value(self, x=None):
        x = self.x.detach() if x is None else x
        return (x @ self.moment @ x).item() - 1

    def loss(self):
        return (self.x - self.target + 0.3 * torch.randn_like(self.x)).square().sum() / 2

    def error(self, method, steps):
        self.optimizer = train(method([self.x], self.constraint, lr=0.1 if method is SISQO else 0.03), self.loss, steps)
        return self.x.detach() - self.solution


@pytest.mark.parametrize(("method", "limits"), [(SISQO, {}), (SISQOAdam, {"upper": 0.0})])
def test_the_error_falls_as_the_run_grows_and_leaves_no_bias(method, limits, device):
    short, long = (
        torch.stack([Ellipsoid(seed, device, **limits).error(method, steps) for seed in range(3)])
        for steps in (60, 700)
    )
    assert long.norm() < 0.6 * short.norm()
    assert long.mean(0).norm() < 0.035


def test_the_standard_error_is_that_of_the_estimate():
    problem, scores = Ellipsoid(), []
    optimizer = SISQO([problem.x], {"shell": problem.constraint}, lr=0.02)
    for _ in range(600):
        truth = problem.value()
        report = train(optimizer, problem.loss, 1, decays=False).report
        scores.append((report.estimates["shell"][0] - truth) / report.standard_errors["shell"][0])
        assert report.violation == pytest.approx(abs(report.estimates["shell"][0]))
    assert 0.4 < torch.tensor(scores).square().mean().sqrt() < 2
    assert report.standard_errors["shell"][0] < 0.15  # that of one batch is 0.5
    assert optimizer.multipliers["shell"].item() == pytest.approx(problem.y, rel=0.2)


@each_gradient_optimizer
def test_a_limit_that_is_not_reached_exerts_no_force(method):
    problem = Ellipsoid(upper=50.0)
    problem.error(method, 300)
    assert (problem.x - problem.target).norm() < 0.15
    assert problem.optimizer.multipliers == 0 and problem.optimizer.report.active_rows == 0


def test_a_budget_whose_gradient_starts_at_zero_is_used_up():
    torch.manual_seed(0)
    x = torch.full((2,), 1e-12, requires_grad=True)
    budget = ExpectedConstraint(
        lambda x, a: (a @ x).square().mean(), x, iter(lambda: torch.randn(64, 2), None), upper=0.25
    )
    train(SISQOAdam([x], budget, lr=0.02), lambda: -x[0], 200)
    assert x.tolist() == pytest.approx([0.5, 0], abs=0.02)


@pytest.mark.parametrize("is_fixed", [False, True])
def test_a_divergence_from_the_start_is_not_taken_for_a_faulty_derivative(is_fixed, caplog):
    net, inputs = torch.nn.Linear(8, 10), torch.randn(32, 8)
    first = net(inputs).detach().log_softmax(1)

    def divergence(net, x):
        return (first.exp() * (first - net(x).log_softmax(1))).sum(1).mean()

    fixed = Constraint(lambda net: divergence(net, inputs), net, upper=0.1)
    expected = ExpectedConstraint(divergence, net, [inputs], upper=0.1)
    optimizer = SISQOAdam(net.parameters(), fixed if is_fixed else expected)
    net(inputs).square().mean().backward()
    optimizer.step()
    assert not caplog.records


@pytest.mark.parametrize("arguments", [{"jacobian": "dense"}, {"jacobian": "matrix_free"}, {"hessian": "lbfgs"}])
def test_exact_constraints_and_bounds_beside_it_hold_to_rounding(arguments, device):
    problem = Ellipsoid(device=device, batch=64)
    x = problem.x
    constraints = [problem.constraint, lambda: x[0] + x[1] - 0.2, Bounds(x, upper=torch.tensor([9, 9, 0.1]))]
    optimizer = train(SISQO([x], constraints, lr=0.1, **arguments), problem.loss, 250)
    first = brentq(lambda a: problem.value(x.new_tensor([a, 0.2 - a, 0.1])), 0.2, 2)
    assert abs(x[0] + x[1] - 0.2) < 1e-5 and 0.099 < x[2] <= 0.1 and abs(x[0] - first) < 0.02
    assert optimizer.multipliers[0] > 0


class Classifier:
    """A third of the cases are positive, and 70% must be flagged."""

    def __init__(self, **limits):
        torch.manual_seed(0)
        self.features = torch.randn(2000, 2)
        self.labels = torch.bernoulli((2 * self.features[:, 0] - 1).sigmoid())
        self.net, batches = nn.Linear(2, 1), iter(lambda: self.features[torch.randint(2000, (256,))], None)
        self.constraint = ExpectedConstraint(self.flagged, self.net, batches, **limits)

    def flagged(self, net, x):
        soft = net(x).sigmoid()
        return ((soft > 0.5) + (soft - soft.detach())).mean()

    def loss(self):
        return nn.functional.binary_cross_entropy_with_logits(self.net(self.features)[:, 0], self.labels)

    def rate(self):
        return self.flagged(self.net, self.features).item()


def test_the_true_rate_decides_and_the_surrogate_steers():
    problem = Classifier(lower=0.7)
    optimizer = train(SISQOAdam(problem.net.parameters(), problem.constraint, lr=0.03), problem.loss, 500)
    assert problem.rate() == pytest.approx(0.7, abs=0.01) and optimizer.multipliers < 0
    assert problem.net(problem.features).sigmoid().mean() < 0.67


def test_a_smooth_row_with_a_wrong_derivative_is_still_caught():
    x = torch.ones(3, requires_grad=True)
    wrong = ExpectedConstraint(lambda x, a: (a @ x * (a @ x).detach()).mean(), x, [torch.randn(8, 3)])
    with pytest.raises(ValueError, match="wrong derivative"):
        SISQO([x], wrong).step()


def test_restoration_vouches_for_an_inequality():
    problem = Classifier(lower=0.7)
    problem.net.weight.data, problem.net.bias.data = torch.tensor([[6.0, 0.0]]), torch.tensor([-3.0])
    optimizer = SISQOAdam(problem.net.parameters(), problem.constraint)
    before, result = problem.rate(), optimizer.restore_feasibility()
    assert result.converged and 0.7 <= problem.rate() < 0.71 and optimizer.report is None
    assert result.initial_violation == pytest.approx(0.7 - before, abs=0.02) and 0 < result.standard_error < 0.006


def test_restoration_says_how_much_of_an_equality_it_can_vouch_for():
    problem = Ellipsoid()
    optimizer = SISQO([problem.x], problem.constraint)
    with pytest.warns(ConstraintWarning, match="can vouch for no less than"):
        result = optimizer.restore_feasibility()
    assert not result.converged and abs(problem.value()) < 3 * result.standard_error
    assert result.standard_error == pytest.approx(math.sqrt(2 / 8 / 512), rel=0.2)
    assert optimizer.restore_feasibility(tol=0.2).converged


def test_kkt_error_averages_many_batches():
    problem = Ellipsoid()
    problem.x.data, problem.x.grad = problem.solution, problem.solution - problem.target
    assert max(kkt_error([problem.x], problem.constraint)) < 0.12
    problem.x.data = 2 * problem.solution
    assert kkt_error([problem.x], problem.constraint)[0] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("masked", [False, True])
def test_a_batch_without_a_group_is_skipped_for_that_row(masked):
    torch.manual_seed(0)
    groups = (torch.rand(400) < 0.08).long()
    data, x = 0.3 * torch.randn(400) + 2 * groups, torch.zeros(2, requires_grad=True)

    def means(x, batch):
        values, members = x[batch[1]] - batch[0], [batch[1] == group for group in (0, 1)]
        return torch.stack([(values * m).sum() / m.sum() if masked else values[m].mean() for m in members])

    constraint = ExpectedConstraint(means, x, DataLoader(TensorDataset(data, groups), 8, shuffle=True))
    train(SISQO([x], constraint, lr=0.1), lambda: x.square().sum(), 300)
    torch.testing.assert_close(x.data, torch.stack([data[groups == g].mean() for g in (0, 1)]), atol=0.04, rtol=0)


def test_an_event_that_the_first_batches_miss_is_still_counted():
    x, events = torch.zeros(1, requires_grad=True), itertools.cycle([0.0] * 19 + [1.0])
    optimizer = train(SISQO([x], ExpectedConstraint(lambda x, event: x - event, x, events)), lambda: 0 * x.sum(), 400)
    assert (
        x.item() == pytest.approx(0.05, abs=0.02) and 0.005 < optimizer.report.standard_errors["constraint"][0] < 0.03
    )


def test_a_short_last_batch_counts_for_its_size():
    data, x = (
        torch.cat([torch.randn(60, generator=torch.Generator().manual_seed(0)), torch.tensor([9.0])]),
        torch.zeros(1),
    )
    constraint = ExpectedConstraint(lambda x, b: x - b.mean(), x.requires_grad_(), data.split(20))
    train(SISQO([x], constraint, lr=0.1), lambda: x.sum(), 200)
    assert abs(x - data.mean()) < 0.05  # the mean of the batches' means is above 2


@pytest.mark.parametrize(
    ("fn", "batches", "message"),
    [
        (lambda x, b: x - b.mean(), [], "is empty"),
        (lambda x, b: x - b.mean(), "runs out", "is exhausted"),
        (lambda x, b: x - b, [torch.ones(3), torch.ones(2)], "same shapes for every batch"),
        (lambda x, b: x - b[:0].mean(), [torch.ones(3)], "value is not finite .* on 500 batches"),
        (lambda x, b: (x - x).sqrt(), [torch.ones(3)], "derivative is not finite .* on 500 batches"),
    ],
)
def test_bad_batches_raise_and_change_nothing(fn, batches, message):
    x = torch.zeros(1, requires_grad=True)
    batches = (torch.ones(3) for _ in range(12)) if batches == "runs out" else batches
    optimizer = SISQO([x], {"mean": ExpectedConstraint(fn, x, batches)})
    with pytest.raises(ValueError, match=f"'mean'.*{message}"):
        for _ in range(10):
            before = copy.deepcopy((x.detach(), optimizer.state_dict()))
            optimizer.step()
    assert_identical((x.detach(), optimizer.state_dict()), before)


def test_a_row_that_turns_nan_for_good_raises():
    x, values = torch.zeros(1, requires_grad=True), itertools.chain([1.0] * 20, itertools.repeat(math.nan))
    optimizer = SISQO([x], ExpectedConstraint(lambda x, b: x - b, x, values))
    with pytest.raises(ValueError, match="on 500 batches in a row"):
        train(optimizer, lambda: x.sum(), 600)


def test_arguments_are_checked():
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(TypeError, match="Invalid batches"):
        ExpectedConstraint(torch.sub, x, lambda: 1)
    with pytest.raises(TypeError, match="does not take an ExpectedConstraint"):
        SISQOGaussNewton([x], ExpectedConstraint(torch.sub, x, [1.0]))


@pytest.mark.parametrize("patience", [DualAscent.PATIENCE, 0], ids=["normal steps", "dual ascent"])
def test_a_limit_that_takes_learning_is_met_without_wrecking_the_loss(patience, monkeypatch):
    """The least norm at which a linear autoencoder's error is 0.3, against the optimum over its two gains."""
    monkeypatch.setattr(DualAscent, "PATIENCE", patience)
    deviations = torch.tensor([2.0, 1.0] + [0.1] * 18)
    net = nn.Sequential(nn.Linear(20, 2, bias=False), nn.Linear(2, 20, bias=False))
    batches = iter(lambda: deviations * torch.randn(16, 20), None)
    error = ExpectedConstraint(lambda net, x: (net(x) - x).square().sum(1).mean(), net, batches, upper=0.3)
    train(SISQOAdam(net.parameters(), error, lr=0.01), lambda: sum(p.square().sum() for p in net.parameters()), 700)
    gains = 1 - (0.12 / (1 / 4 + 1)) ** 0.5 / torch.tensor([4.0, 1.0])
    assert abs(((net(torch.eye(20)) - torch.eye(20)).square().sum(1) @ deviations**2) - 0.3) < 0.02
    assert sum(p.square().sum() for p in net.parameters()) < 1.1 * 2 * gains.sum()


def test_a_mean_that_cannot_be_reached_draws_the_warning():
    x = torch.zeros(2, requires_grad=True)
    beyond = ExpectedConstraint(
        lambda x, b: (x[0] + b).sigmoid().mean(), x, iter(lambda: torch.randn(8), None), lower=1.5
    )
    with pytest.warns(ConstraintWarning, match="look infeasible"):
        train(SISQOAdam([x], beyond, lr=0.01), lambda: x.square().sum(), 150)


@each_gradient_optimizer
def test_resuming_is_exact_and_the_callers_random_numbers_are_left_alone(method):
    whole, resumed, buffer = Ellipsoid(), Ellipsoid(seed=5), io.BytesIO()
    torch.manual_seed(1)
    optimizer, state = method([whole.x], whole.constraint, lr=0.05), torch.get_rng_state()
    for _ in range(5):
        optimizer.step(lambda: setattr(whole.x, "grad", whole.x.detach() - whole.target))
    assert torch.equal(torch.get_rng_state(), state)
    torch.save((whole.x.detach(), optimizer.state_dict()), buffer)
    torch.manual_seed(2)
    twin = method([resumed.x], resumed.constraint)
    resumed.x.data, saved = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    twin.load_state_dict(saved)
    for problem, each in ((whole, optimizer), (resumed, twin)) * 3:
        problem.x.grad = problem.x.detach() - problem.target
        each.step()
    assert torch.equal(whole.x, resumed.x) and optimizer.report == twin.report


def test_the_loops_own_pass_over_a_loader_with_persistent_workers_is_undisturbed():
    x, seen = torch.zeros(1, requires_grad=True), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of forking, and of the number of workers
        loader = DataLoader(torch.arange(12.0), 2, num_workers=1, persistent_workers=True)
        optimizer = SISQO([x], ExpectedConstraint(lambda x, b: x - b.mean(), x, loader))
        for batch in itertools.islice(loader, 20):
            seen += batch.tolist()
            optimizer.step()
    assert seen == list(range(12))


Pair = namedtuple("Pair", "first second")


@dataclass
class Record:
    pair: Pair
    note: str


def test_a_batch_keeps_its_form_on_the_way_to_the_device():
    batch = {"record": Record(Pair(torch.ones(2), [torch.ones(1), 3]), "kept")}
    assert Batches("", [batch]).draw(torch.device("cpu")) is batch
    record = Batches("", [batch]).draw(torch.device("meta"))["record"]
    assert record.pair.first.is_meta and record.pair.second[0].is_meta
    assert (record.pair.second[1], record.note) == (3, "kept")
