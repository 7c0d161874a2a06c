"""`ObservedConstraint` and `ExpectedConstraint` under `Constrained`, against closed forms."""

import math

import pytest
import torch
from scipy.optimize import minimize
from torch import nn
from torch.optim import SGD, Adam

from sisqo_torch import Constrained, Constraint, ConstraintWarning, ExpectedConstraint, ObservedConstraint, SISQOAdam
from tests.support import noisy, train_with_decay
from tests.support import train_with_decay as train

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")


@pytest.mark.parametrize("inner", [lambda x: Adam([x], 0.08), lambda x: SGD([x], 0.01, 0.9)])
@pytest.mark.parametrize(
    ("limits", "total"), [({"upper": 1.0}, 1.0), ({"lower": 9.0}, 9.0), ({}, 0.0), ({"lower": -1.0, "upper": 7.0}, 6.0)]
)
def test_a_noisy_sum_is_led_to_its_limit(limits, total, inner, device):
    target, x = torch.tensor([1.0, 2, 3], device=device), torch.zeros(3, device=device, requires_grad=True)
    rule = ObservedConstraint(**limits)
    optimizer = train(
        Constrained(inner(x), rule), lambda: noisy(x - target).square().sum() / 2 + rule(noisy(x.sum())), 900
    )
    y, report = (6 - total) / 3, optimizer.report
    torch.testing.assert_close(x.detach(), target - y, atol=0.04, rtol=0)
    assert optimizer.multipliers.item() == pytest.approx(y, abs=0.25)
    (estimate,), (error,) = report.estimates["constraint"], report.standard_errors["constraint"]
    assert abs(estimate - x.sum()) < 4 * error < 0.06


@pytest.mark.parametrize("seed", range(3))
def test_a_limit_on_a_portfolios_variance_settles_beside_a_fixed_budget(seed):
    """Adam's step on the variance's gradient is nearly uniform, so the normal step to the budget undoes it."""
    torch.manual_seed(seed)
    returns, deviations, most = torch.linspace(0.02, 0.2, 10), torch.linspace(0.05, 0.6, 10), 0.005
    x, rule = torch.full((10,), 0.1, requires_grad=True), ObservedConstraint(upper=most)

    def loss():
        surprise = (deviations * torch.randn(256, 10)) @ x
        return rule(surprise.square().mean()) - returns @ x - surprise.mean()

    train(Constrained(Adam([x], 0.01), [rule, lambda: x.sum() - 1]), loss, 1500)
    a, b, c = ((returns**power / deviations**2).sum() for power in range(3))
    best = (b + ((a * c - b * b) * (a * most - 1)).sqrt()) / a  # Merton's efficient frontier
    assert [(returns @ x / best).item(), ((deviations * x).square().sum() / most).item()] == pytest.approx([1, 1], 0.04)


@pytest.mark.parametrize(("lr", "momentum"), [(1e-2, 0.9), (4e-3, 0.95)])
@pytest.mark.parametrize("seed", range(2))
def test_limits_that_pull_against_each_other_do_not_wind_up_a_momentum(lr, momentum, seed):
    torch.manual_seed(seed)
    deviations, target, centres = torch.logspace(-1, 0, 8), torch.randn(8), torch.randn(4, 8)

    def distance(x, centre):
        return ((torch.as_tensor(x) - centre) * deviations).square().sum(-1)

    most = 1.15 * distance(centres.mean(0), centres)
    x, rules = torch.zeros(8, requires_grad=True), [ObservedConstraint(upper=limit) for limit in most.tolist()]

    def loss():
        own, *means = ((x - torch.cat([target[None], centres])) @ (deviations * torch.randn(128, 8)).T).square().mean(1)
        return own + sum(rule(mean) for rule, mean in zip(rules, means, strict=True))

    train(Constrained(SGD([x], lr, momentum), rules), loss, 1500)
    limits = {"type": "ineq", "fun": lambda z: (most - distance(z, centres)).numpy()}
    best = minimize(lambda z: distance(z, target).item(), centres.mean(0).double(), constraints=limits)
    assert (distance(x, centres) / most).max() < 1.03
    assert distance(x, target).item() == pytest.approx(best.fun, rel=0.05)


def test_rows_settle_though_the_step_adds_another_force_after_the_backward_pass():
    x, features = torch.zeros(2, dtype=torch.float64, requires_grad=True), torch.tensor([[1, 0.2], [0.3, 1]]).double()
    rule, total = ObservedConstraint(upper=1.0, size=2), Constraint(lambda x: (features @ x).sum(), x, upper=1.8)
    optimizer, errors = Constrained(SGD([x], 0.1), [rule, total]), []
    for _ in range(2000):
        optimizer.zero_grad()
        ((x - torch.tensor([3.0, 2.0])).square().sum() + rule(features @ x, torch.arange(2))).backward()
        optimizer.step()
        errors.append((features @ x - torch.tensor([1.0, 0.8])).abs().max().item())
    assert max(errors[1400:]) < 0.01


def test_the_multipliers_of_examples_do_not_wind_up_a_heavy_momentum():
    torch.manual_seed(0)
    x, rule = torch.zeros(6, requires_grad=True), ObservedConstraint(upper=1.0, size=6)
    optimizer = Constrained(SGD([x], 1e-3, 0.99), rule)
    train(optimizer, lambda: (x - 2).square().sum() / 2 + rule(x[index := torch.randperm(6)[:3]], index), 4000)
    torch.testing.assert_close(x.detach(), torch.ones(6), rtol=0, atol=0.05)


@pytest.mark.parametrize(("of_loss", "of_rows"), [(1e-3, 1e4), (1e4, 1e-4)])
def test_no_rate_needs_tuning_to_the_scales(of_loss, of_rows):
    x, rule = torch.zeros(5, requires_grad=True), ObservedConstraint(upper=of_rows)
    optimizer = Constrained(Adam([x], 0.03), rule)
    train(optimizer, lambda: of_loss * noisy(x - 2).square().sum() + rule(of_rows * noisy(x).square().sum()), 900)
    assert x.square().sum().item() == pytest.approx(1 - 5 * 0.1**2, abs=0.04)


def test_a_hundred_rows_of_unlike_scales_with_absent_ones_take_one_extra_backward_pass_in_ten_steps():
    x, scales, passes = torch.zeros(100, requires_grad=True), torch.logspace(-1, 1, 100), []
    optimizer = Constrained(Adam([x], 0.03), rule := ObservedConstraint(upper=0.0))
    x.register_hook(lambda _: passes.append(None))

    def loss():
        values = (scales * noisy(x - 1)).where(torch.rand(100) < 0.7, torch.nan)
        return noisy(x - 2).square().sum() + rule(values)

    train(optimizer, loss, 1000)
    assert (x - 1).abs().max() < 0.06 and len(passes) < 1110


def test_a_group_mean_that_divides_by_an_empty_count_does_not_reach_the_gradient():
    x, rule = torch.zeros(2, requires_grad=True), ObservedConstraint(-0.5, 0.5)

    def loss():
        members = nn.functional.one_hot((torch.rand(4) < 0.2).long(), 2).float()
        outputs = noisy(members @ x)
        return (x - torch.tensor([1.0, -2.0])).square().sum() + rule(outputs @ members / members.sum(0))

    train(Constrained(Adam([x], 0.03), rule), loss, 700)
    torch.testing.assert_close(x.detach(), torch.tensor([0.5, -0.5]), atol=0.04, rtol=0)


def test_the_result_is_zero_and_its_gradient_is_the_force():
    x, rule = torch.ones(2, requires_grad=True), ObservedConstraint(upper=1.0)
    train(Constrained(SGD([x], 0.05), rule), lambda: (x - 2).square().sum() + rule(3 * x[0]), 300)
    term = rule(3 * x[0])
    assert term.item() == 0
    torch.testing.assert_close(torch.autograd.grad(term, x)[0], torch.tensor([2 * (2 - 1 / 3), 0]), atol=0.1, rtol=0)


def test_a_true_rate_is_met_through_its_surrogate():
    scores, bias = torch.randn(20_000), torch.zeros(1, requires_grad=True)
    optimizer = Constrained(Adam([bias], 0.02), rule := ObservedConstraint(lower=0.8))

    def loss():
        soft = (scores[torch.randint(20_000, (256,))] + bias).sigmoid()
        return bias.square().sum() + rule(((soft > 0.5) + (soft - soft.detach())).mean())

    train(optimizer, loss, 800)
    assert bias.item() == pytest.approx(-scores.quantile(0.2).item(), abs=0.03)


def test_each_example_gets_its_own_multiplier():
    features, x = torch.randn(60, 3), torch.zeros(3, requires_grad=True)
    optimizer = Constrained(Adam([x], 0.02), rule := ObservedConstraint(upper=1.0, size=60))
    train(
        optimizer,
        lambda: (x - 2).square().sum() / 2 + rule(features[index := torch.randperm(60)[:20]] @ x, index),
        1500,
    )
    values, y = (features @ x).detach(), optimizer.multipliers
    assert values.max() < 1.02 and y.shape == (60,) and values[y > 0.05 * y.max()].min() > 0.9
    assert (x - 2 + y @ features / 3).norm() < 0.15 * (x - 2).norm()  # a batch holds a third of the examples


def test_multipliers_from_a_wide_first_violation_do_not_outlast_it():
    """The loss's own minimum is feasible, so the multipliers must let go of x."""
    features, x = torch.randn(60, 10), torch.full((10,), 5.0, requires_grad=True)
    optimizer = Constrained(Adam([x], 0.05), rule := ObservedConstraint(lower=-0.1, upper=0.1, size=60))
    train(optimizer, lambda: x.square().sum() / 2 + rule(features[index := torch.randperm(60)[:20]] @ x, index), 600)
    assert x.abs().max() < 0.06


def test_microbatches_are_pooled_into_the_step_of_their_union():
    def run(parts):
        torch.manual_seed(0)
        x, rule = torch.zeros(2).double().requires_grad_(), ObservedConstraint(upper=0.5)
        optimizer = Constrained(Adam([x], 0.05), rule)
        for _ in range(60):
            optimizer.zero_grad()
            for part in torch.randn(8, 2).double().chunk(parts):
                (((x - 1 - part).square().mean() + rule((x + part).mean())) / parts).backward()
            optimizer.step()
        return x.detach(), optimizer.multipliers

    torch.testing.assert_close(run(4), run(1))
    assert run(1)[1] > 0


def test_an_idle_mean_leaves_the_steps_alone():
    x, twin, rule = torch.ones(3, requires_grad=True), torch.ones(3, requires_grad=True), ObservedConstraint(upper=9.0)
    train(Constrained(Adam([x], 0.1), rule), lambda: x.exp().sum() + rule(x.sum()), 25)
    train(Adam([twin], 0.1), lambda: twin.exp().sum(), 25)
    assert torch.equal(x, twin)


def test_an_expectation_draws_its_own_batches_beside_fixed_rows():
    x = torch.zeros(3, requires_grad=True)
    batches = [torch.randn(32) + 1 for _ in range(20)]
    mean = ExpectedConstraint(lambda x, batch: {"gap": x[0] - batch.mean()}, x, batches, upper=0.0)
    optimizer = Constrained(Adam([x], 0.03), {"mean": mean, "tie": lambda: x[1] - x[2] - 1})
    train(optimizer, lambda: (x - 2).square().sum(), 800)
    torch.testing.assert_close(x.detach(), torch.tensor([torch.cat(batches).mean(), 2.5, 1.5]), atol=0.02, rtol=0)
    assert optimizer.multipliers["mean"]["gap"].item() == pytest.approx(2 * (2 - x[0].item()), rel=0.15)


def test_a_limit_that_is_out_of_reach_draws_a_warning():
    x, rule = torch.ones(2, requires_grad=True), ObservedConstraint(upper=0.5)
    with pytest.warns(ConstraintWarning, match="'floor' stays beyond its limits") as caught:
        train(Constrained(Adam([x], 0.05), {"floor": rule}), lambda: x.sum() + rule(noisy(x.square().sum() + 1)), 500)
    assert len(caught) == 1 and x.abs().max() < 0.2


def test_misuse_is_named_and_changes_nothing():
    net, rule = nn.Linear(2, 1), ObservedConstraint(upper=0.0)
    with pytest.raises(RuntimeError, match="belongs to no optimizer"):
        rule(net.bias)
    with pytest.raises(TypeError, match="only Constrained takes"):
        SISQOAdam(net.parameters(), rule)
    optimizer, before = Constrained(SGD(net.parameters(), 0.1), {"kl": rule}), net.bias.item()
    net.bias.sum().backward()
    with torch.no_grad():
        assert rule(net.bias) == 0
    with pytest.raises(RuntimeError, match="'kl' was not called"):
        optimizer.step()
    rule(net.bias)
    with pytest.raises(RuntimeError, match="took no part in backward"):
        optimizer.step()
    with pytest.raises(ValueError, match="no gradient"):
        rule(net.bias.detach())
    with pytest.raises(ValueError, match=r"shape \(1, 2\) after \(1,\)"):
        rule(net.weight)
    with pytest.raises(ValueError, match="takes an index"):
        rule(net.bias, [0])
    assert net.bias.item() == before and optimizer.report is None


def test_a_bad_index_or_size_is_named():
    x, rule = torch.ones(2, requires_grad=True), ObservedConstraint(upper=0.0, size=5)
    Constrained(SGD([x]), rule)
    with pytest.raises(IndexError, match="size of 5"):
        rule(x, [1, 5])
    with pytest.raises(ValueError, match="one integer index for each example"):
        rule(x, [1])
    with pytest.raises(ValueError, match="Invalid size"):
        ObservedConstraint(size=math.pi)


def test_a_short_last_batch_of_an_expectation_counts_for_its_size():
    data, x = torch.cat([torch.randn(60), torch.tensor([9.0])]), torch.zeros(1, requires_grad=True)
    constraint = ExpectedConstraint(lambda x, batch: x - batch.mean(), x, data.split(20))
    train_with_decay(Constrained(torch.optim.SGD([x], 0.1), constraint), lambda: (x - 1).square().sum(), 600)
    assert abs(x - data.mean()) < 0.05  # the mean of the batches' means is above 2
