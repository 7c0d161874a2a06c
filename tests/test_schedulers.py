"""The β sequences against their closed forms."""

import io
import math

import pytest
import torch

from sisqo_torch import SISQO, Options, SISQOAdam
from sisqo_torch.schedulers import (
    ConstantBeta,
    LambdaBeta,
    PolynomialBeta,
    TheoremConstantBeta,
    TheoremDiminishingBeta,
)

L, GAMMA, THETA, ETA, TAU = 2.0, 0.5, 0.5, 0.4, 1.0
SCHEDULERS = {
    "constant": lambda optimizer: ConstantBeta(optimizer, 0.3),
    "polynomial": lambda optimizer: PolynomialBeta(optimizer, 0.75, 4),
    "lambda": lambda optimizer: LambdaBeta(optimizer, lambda k: 0.9**k),
    "theorem (i)": TheoremConstantBeta,
    "theorem (ii)": TheoremDiminishingBeta,
}


class Run:
    """Two groups under x₀ = 1. At step 4 the gradient is `jolt`, which by default opposes the constraint."""

    def __init__(self, make=ConstantBeta, lipschitz=L, jacobian_lipschitz=GAMMA, theta=THETA, lr=1.0, jolt=(40, 0)):
        self.jolt = jolt
        self.x = [torch.zeros((), dtype=torch.float64, requires_grad=True) for _ in range(2)]
        self.optimizer = SISQO(
            [{"params": [entry]} for entry in self.x],
            lambda: self.x[0] - 1,
            lr,
            beta=0.8,
            lipschitz=lipschitz,
            jacobian_lipschitz=jacobian_lipschitz,
            options=Options.paper(kappa=1e-6, merit_parameter=TAU, theta=theta, eta=ETA),
        )
        self.scheduler = make(self.optimizer)

    def steps(self, count, first=0):
        reports = []
        for k in range(first, first + count):
            self.x[0].grad, self.x[1].grad = (self.x[0].new_tensor(g) for g in (self.jolt if k == 4 else (-1, 0)))
            announced = self.scheduler.get_last_beta()
            self.optimizer.step()
            self.scheduler.step()
            reports.append(self.optimizer.report)
            assert reports[-1].beta == announced
        return reports


def share(report):
    """The ψ for which a step meets Theorem 1's condition on β, from the α_min that the optimizer itself used."""
    return (1 - ETA) * report.beta * (1 + THETA * report.beta / report.min_step_size)


@pytest.mark.parametrize(
    ("make", "formula"),
    [
        (ConstantBeta, lambda k: 0.8),
        (SCHEDULERS["constant"], lambda k: 0.3),
        (PolynomialBeta, lambda k: 0.8 / (k + 1)),
        (SCHEDULERS["polynomial"], lambda k: 0.8 / (1 + k / 4) ** 0.75),
        (SCHEDULERS["lambda"], lambda k: 0.8 * 0.9**k),
    ],
)
def test_closed_forms(make, formula):
    run = Run(make)
    assert [report.beta for report in run.steps(6)] == pytest.approx([formula(k) for k in range(6)])
    for group in run.optimizer.param_groups:
        assert (group["beta"], group["lr"]) == pytest.approx((formula(6), 1.0))


@pytest.mark.parametrize("kind", [TheoremConstantBeta, TheoremDiminishingBeta])
@pytest.mark.parametrize(("jolt", "fallen"), [((40, 0), [True, False]), ((-1, 3), [False, True])], ids=["tau", "xi"])
def test_theorem_1_with_its_reset(kind, jolt, fallen):
    parameters, age, ages = (TAU, 1.0), 1, []
    for report in Run(lambda optimizer: kind(optimizer, psi=0.3), lr=4.0, jolt=jolt).steps(9):
        now = (report.merit_parameter, report.ratio_parameter)
        if now == parameters:  # otherwise β was chosen before the step lowered them
            assert share(report) == pytest.approx(0.3 / age if kind is TheoremDiminishingBeta else 0.3)
        ages.append(age)
        parameters, age = now, age + 1 if now == parameters else 1
    assert ages == [1, 2, 3, 4, 5, 1, 2, 3, 4]
    assert [parameters[0] < TAU, parameters[1] < 1] == fallen


@pytest.mark.parametrize(("lipschitz", "expected"), [(0.3, 0.25), (3.0, 1.0)], ids=["(23)", "one"])
def test_theorem_1_is_capped(lipschitz, expected):
    run = Run(lambda optimizer: TheoremConstantBeta(optimizer, 0.9), lipschitz, 0.0, theta=0.0)
    assert run.scheduler.get_last_beta() == pytest.approx(expected)


def test_theorem_1_uses_the_largest_reported_constants_where_none_are_given():
    run = Run(TheoremConstantBeta, None, None, lr=0.25)
    (report,) = run.steps(1)
    assert report.lipschitz == pytest.approx(4.0)
    assert (report.merit_parameter, report.ratio_parameter) == (1, 1)
    # By hand: a = 1.2/4 = 0.3, so β = 0.5 · 0.3/(0.6 · 0.8).
    assert run.scheduler.get_last_beta() == pytest.approx(0.3125)


@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize("pause", [3, 6])
def test_a_resumed_run_equals_an_unbroken_one(name, pause):
    unbroken, resumed, file = Run(SCHEDULERS[name]), Run(SCHEDULERS[name]), io.BytesIO()
    unbroken.steps(pause)
    torch.save([unbroken.optimizer.state_dict(), unbroken.scheduler.state_dict()], file)
    file.seek(0)
    optimizer_state, scheduler_state = torch.load(file, weights_only=True)
    resumed.optimizer.load_state_dict(optimizer_state)
    resumed.scheduler.load_state_dict(scheduler_state)
    for target, source in zip(resumed.x, unbroken.x, strict=True):
        target.detach().copy_(source.detach())
    assert resumed.steps(4, pause) == unbroken.steps(4, pause)


def test_a_state_dict_of_another_kind_is_refused():
    with pytest.raises(ValueError, match="PolynomialBeta"):
        Run(PolynomialBeta).scheduler.load_state_dict(Run().scheduler.state_dict())


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (ConstantBeta, "beta", [0, 1.5, math.nan, "0.5"]),
        (PolynomialBeta, "power", [0, -1, math.inf, "1"]),
        (PolynomialBeta, "timescale", [0, math.nan]),
        (LambdaBeta, "beta_lambda", [0.5]),
        (TheoremConstantBeta, "psi", [0, 1, None]),
    ],
)
def test_invalid_arguments_are_refused_by_name(kind, name, values):
    optimizer = Run().optimizer
    for value in values:
        with pytest.raises(ValueError, match=f"Invalid {name}"):
            kind(optimizer, **{name: value})


def test_a_beta_out_of_range_leaves_the_schedule_where_it_was():
    run = Run(lambda optimizer: LambdaBeta(optimizer, lambda k: 1 - k))
    before = run.scheduler.state_dict()
    with pytest.raises(ValueError, match="Invalid beta: 0.0 at step 1"):
        run.scheduler.step()
    assert run.scheduler.state_dict() == before
    assert run.optimizer.param_groups[0]["beta"] == 0.8


def test_other_optimizers_are_refused():
    x = torch.zeros(1, requires_grad=True)
    with pytest.raises(TypeError, match="SGD"):
        ConstantBeta(torch.optim.SGD([x]))
    with pytest.raises(TypeError, match="SISQOAdam"):
        TheoremConstantBeta(SISQOAdam([x], lambda: x - 1))
