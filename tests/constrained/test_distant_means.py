"""Means that start far from their limits, with a J or a gradient unlike that at the solution."""

import itertools
import math
import warnings

import pytest
import torch
from torch.nn.functional import softplus
from torch.optim import SGD, Adam

from sisqo_torch import Constrained, ConstraintWarning, ObservedConstraint
from tests.support import noisy
from tests.support import train_with_decay as train

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")

# μ and log σ, for a mean of 2 and a second moment of at most 6
WIDEST_LOG_NORMAL = torch.tensor([math.log(2) - math.log(6 / 4) / 2, math.log(math.log(6 / 4)) / 2])


def log_normal_moments(x):
    draws = (x[0] + x[1].exp() * torch.randn(512)).exp()
    return torch.stack([draws.mean(), draws.square().mean()])


def train_with_warm_up(optimizer, loss, steps, warm_up, stop=None):
    def factor(step):
        return min(step / warm_up, 1) * (1 + math.cos(math.pi * step / steps)) / 2

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    for _ in range(stop or steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        scheduler.step()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("inner", [lambda x: SGD([x], 0.01, 0.9), lambda x: SGD([x], 0.05), lambda x: Adam([x], 0.012)])
def test_a_loss_without_a_minimum_is_caught_though_the_limit_first_pulled_its_way(inner, seed):
    """The box of most volume, for a weighted sum of its sides, spends a like share on each."""
    torch.manual_seed(seed)
    logs, prices, rule = (0.3 * torch.randn(4) - 1).requires_grad_(), torch.tensor([1, 2, 0.5, 3]), ObservedConstraint()
    train(Constrained(inner(logs), rule), lambda: rule(noisy(prices) @ logs.exp() - 20) - logs.sum(), 1500)
    torch.testing.assert_close(prices * logs.exp(), torch.full((4,), 5.0), rtol=0.05, atol=0)


def test_a_distant_limit_is_reached_by_steps_that_would_be_too_short_without_the_multiplier():
    x, rule = torch.zeros(2, requires_grad=True), ObservedConstraint(lower=50.0)
    train(Constrained(SGD([x], 0.01), rule), lambda: noisy(x[0] - 1).square() + rule(noisy(x[1])), 1000)
    assert x[1] > 49.5 and abs(x[0] - 1) < 0.05


@pytest.mark.parametrize("inner", [lambda x: SGD([x], 0.01, 0.9), lambda x: Adam([x], 0.01)])
def test_steep_moments_are_not_overrun_from_a_flat_start(inner):
    x, rule = torch.tensor([-1.0, -1.0], requires_grad=True), ObservedConstraint(lower=[2.0, 5.0], upper=[2.0, 6.0])
    train(Constrained(inner(x), rule), lambda: rule(log_normal_moments(x)) - x.sum(), 2500)
    torch.testing.assert_close(x.detach(), WIDEST_LOG_NORMAL, atol=0.05, rtol=0)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("inner", [lambda x: SGD([x], 0.05), lambda x: SGD([x], 0.01, 0.9)])
def test_a_row_that_steepens_between_measurements_does_not_throw_x_past_its_limit(inner, seed):
    """The widest Gaussian, for a weighted sum of its fourth moments 3σ⁴, spends a like share on each."""
    torch.manual_seed(seed)
    logs, weights, rule = torch.full((3,), -1.5, requires_grad=True), 1 + torch.rand(3), ObservedConstraint()

    def loss():
        return rule((torch.randn(512, 3) * logs.exp()).pow(4).mean(0) @ weights - 60) - logs.mean()

    train(Constrained(inner(logs), rule), loss, 1000)
    torch.testing.assert_close(logs.exp(), (20 / 3 / weights) ** 0.25, rtol=0.02, atol=0)


@pytest.mark.parametrize("seed", range(2))
def test_a_multiplier_lets_go_of_a_steep_row_that_it_has_pushed_past_its_limit(seed):
    warnings.simplefilter("ignore", ConstraintWarning)  # the limit stays unmet for much of the run
    torch.manual_seed(seed)
    x, rule = (0.1 * torch.randn(4)).requires_grad_(), ObservedConstraint(lower=400.0)
    train(Constrained(SGD([x], 0.05), rule), lambda: x.square().sum() / 2 + rule(noisy(x.sum()).exp()), 1500)
    torch.testing.assert_close(x.detach(), torch.full((4,), math.log(400) / 4), rtol=0.02, atol=0)


@pytest.mark.parametrize("resumes", [False, True])
def test_only_the_gradients_that_a_distant_mean_reaches_are_clipped(resumes):
    x, other, rule = (
        torch.ones(2, requires_grad=True),
        torch.ones(2, requires_grad=True),
        ObservedConstraint(lower=99.0),
    )
    optimizer = Constrained(SGD([other, x], 1e-3), rule)
    for weight in [1.0] * 5 + [1e4]:
        if resumes:
            saved, optimizer = optimizer.state_dict(), Constrained(SGD([other, x], 1e-3), rule)
            optimizer.load_state_dict(saved)
        optimizer.zero_grad()
        (weight * (x + other).sum() + rule(x[0])).backward()
        optimizer.step()
    assert other.grad.tolist() == [1e4, 1e4] and 1 < x.grad.norm() < 10


def test_rare_large_gradients_count_in_full_once_the_limit_is_met():
    x, rule, steps = torch.zeros(2, requires_grad=True), ObservedConstraint(upper=-1.0), itertools.count()

    def loss():
        rare = 50.0 * (next(steps) % 50 == 25)
        return x.square().sum() / 2 - rare * x[1] + rule(noisy(x[0]))

    train(Constrained(SGD([x], 0.02), rule), loss, 2000)
    torch.testing.assert_close(x.detach(), torch.tensor([-1.0, 1.0]), atol=0.05, rtol=0)


@pytest.mark.parametrize("inner", [lambda x: SGD([x], 0.01, 0.9), lambda x: Adam([x], 0.01)])
def test_noise_does_not_hold_back_a_multiplier_that_starts_tiny_beside_a_minimum_of_the_loss(inner):
    warnings.simplefilter("ignore", ConstraintWarning)  # the limit stays unmet for much of the run
    x, rule = (1e-4 * torch.randn(4)).requires_grad_(), ObservedConstraint(lower=8.0)
    train(Constrained(inner(x), rule), lambda: x.square().sum() / 2 + rule(noisy(x.sum())), 1500)
    torch.testing.assert_close(x.detach(), torch.full((4,), 2.0), atol=0.03, rtol=0)


@pytest.mark.parametrize(("scale", "warm_up"), [(1e-4, 1), (1e4, 1), (1.0, 200)])
def test_sgd_leaves_a_minimum_of_the_loss_whose_gradient_is_a_rounding_error(scale, warm_up):
    warnings.simplefilter("ignore", ConstraintWarning)  # the limit stays unmet during the warm-up
    torch.manual_seed(0)
    x, rule = (1e-9 * torch.randn(4)).requires_grad_(), ObservedConstraint(lower=8.0)
    optimizer = Constrained(SGD([x], 0.05 / scale), rule)
    train_with_warm_up(optimizer, lambda: scale * x.square().sum() / 2 + rule(noisy(x.sum())), 800, warm_up)
    torch.testing.assert_close(x.detach(), torch.full((4,), 2.0), atol=0.03, rtol=0)


def test_the_short_steps_of_a_warm_up_do_not_inflate_the_force():
    def gradient(warm_up):
        x, rule = torch.ones(4, dtype=torch.float64, requires_grad=True), ObservedConstraint(lower=50.0)
        optimizer = Constrained(SGD([x], 0.05), rule)
        train_with_warm_up(optimizer, lambda: x.square().sum() / 2 + rule(x.sum()), 1000, warm_up, stop=12)
        return x.grad

    torch.testing.assert_close(gradient(10**6), gradient(10**4), rtol=0.01, atol=0)


def test_a_policy_leaves_its_reference_though_the_first_step_is_lost_in_rounding():
    """The policy nearest to a reference in KL divergence, for its mean reward, is an exponential tilt of it."""
    torch.manual_seed(4000)
    reference, rewards = torch.randn(8).log_softmax(0), torch.rand(8)
    logits, best = reference.clone().requires_grad_(), (reference + 3 * rewards).softmax(0)
    rule = ObservedConstraint(lower=best @ rewards)

    def loss():
        policy = logits.softmax(0)
        return 3 * policy @ (logits.log_softmax(0) - reference) + rule(policy @ noisy(rewards))

    train(Constrained(SGD([logits], 0.05), rule), loss, 1000)
    torch.testing.assert_close(logits.softmax(0), best, atol=0.02, rtol=0)


@pytest.mark.parametrize("inner", [lambda x: SGD([x], 0.05), lambda x: SGD([x], 0.01, 0.9)])
def test_sgd_does_not_crawl_up_a_row_that_slowly_steepens(inner):
    torch.manual_seed(901)
    logs, weights, rule = torch.zeros(3, requires_grad=True), 0.5 + torch.rand(3), ObservedConstraint(lower=60.0)

    def loss():
        return (2 * logs).exp().sum() / 400 + rule(torch.empty(128, 3).exponential_().mean(0) * weights @ logs.exp())

    train(Constrained(inner(logs), rule), loss, 1500)
    torch.testing.assert_close(logs.exp(), 60 * weights / weights.square().sum(), rtol=0.04, atol=0)


@pytest.mark.parametrize("seed", [907, 908])
def test_a_force_does_not_rise_while_a_momentum_builds_towards_a_steep_row(seed):
    warnings.simplefilter("ignore", ConstraintWarning)  # such long steps overshoot at first
    torch.manual_seed(seed)
    x, rule = torch.tensor([-1.0, -1.0], requires_grad=True), ObservedConstraint(lower=[2.0, 5.0], upper=[2.0, 6.0])
    train(Constrained(SGD([x], 0.03, 0.9), rule), lambda: rule(log_normal_moments(x)) - x.sum(), 1500)
    torch.testing.assert_close(x.detach(), WIDEST_LOG_NORMAL, atol=0.1, rtol=0)


def test_a_multiplier_keeps_up_with_a_row_that_flattens_on_its_way():
    torch.manual_seed(4002)
    weights, x, rule = 0.5 + torch.rand(4), torch.full((4,), -3.0, requires_grad=True), ObservedConstraint(upper=2.0)
    train(
        Constrained(Adam([x], 0.01), rule),
        lambda: softplus(x).sum() / 2 + rule(noisy(weights) @ (1 / softplus(x))),
        1500,
    )
    torch.testing.assert_close(softplus(x), weights.sqrt() * weights.sqrt().sum() / 2, rtol=0.03, atol=0)


def test_a_steepening_row_is_clipped_though_the_spikes_in_its_values_pass_for_noise():
    """The best return, for a limit on the mean of exp(loss), which for Gaussian losses is exp(‖x‖²/2)."""
    torch.manual_seed(4000)
    returns, x, rule = 0.3 + torch.rand(5) / 2, torch.zeros(5, requires_grad=True), ObservedConstraint(upper=2.0)
    train(
        Constrained(SGD([x], 0.03, 0.9), rule), lambda: rule((torch.randn(256, 5) @ x).exp().mean()) - returns @ x, 1500
    )
    torch.testing.assert_close(x.detach(), returns / returns.norm() * math.log(4) ** 0.5, atol=0.03, rtol=0)


def shown(values, rule):
    """Train while the rule sees those values, whatever x does."""
    x, rest = torch.zeros(2, requires_grad=True), iter(values)
    optimizer = Constrained(Adam([x], 0.01), rule)
    return train(optimizer, lambda: (x - 1).square().sum() + rule(x[0] - x[0].detach() + next(rest)), len(values))


@pytest.mark.parametrize(("start", "stop", "peak"), [(1230, 1250, 2e4), (0, 1340, 2e3)])
def test_a_late_fall_through_the_limit_is_not_hidden_by_the_large_values_before_it(start, stop, peak):
    torch.manual_seed(0)
    levels = torch.full((1500,), 500.0)
    levels[start:stop], levels[stop:] = peak, 100.0
    with pytest.warns(ConstraintWarning, match="stays beyond its limits"):
        report = shown(levels * noisy(torch.ones(1500)), ObservedConstraint(lower=400.0)).report
    assert report.violation > 200


def test_the_standard_error_forgets_an_excursion():
    torch.manual_seed(0)
    values = noisy(torch.zeros(600))
    calm = shown(values, ObservedConstraint(upper=1e9)).report.standard_errors["constraint"][0]
    values[300:320] *= 1e4
    assert shown(values, ObservedConstraint(upper=1e9)).report.standard_errors["constraint"][0] < 12 * calm


def test_the_standard_error_of_a_rare_event_outlasts_a_quiet_spell():
    values = (torch.arange(1500) % 150 == 0).float()
    report = shown(values, ObservedConstraint(upper=1.0)).report
    assert abs(report.estimates["constraint"][0] - 1 / 150) < 3 * report.standard_errors["constraint"][0]
