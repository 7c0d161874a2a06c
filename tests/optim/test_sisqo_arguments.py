"""`SISQO` refuses invalid arguments by name."""

import math

import pytest
import torch

from sisqo_torch import SISQO, Options

INVALID = {
    "lr": [-1.0, math.nan, math.inf, "0.1"],
    "beta": [0.0, 1.5, math.nan, None],
    "hessian": ["bfgs", 2.0, torch.ones(2), torch.eye(3), torch.tensor([1.0, math.nan, 1.0])],
    "lipschitz": [-1.0, math.inf, "measure", torch.ones(2)],
    "jacobian_lipschitz": [-1.0, math.nan, "estimate"],
    "jacobian": ["sparse", None],
    "preconditioner": ["jacobi", torch.eye(2)],
    "options": [{"kappa": 0.1}, None],
}


def build(**settings):
    x = torch.tensor([1.0, 2.0, 3.0], requires_grad=True)
    x.grad = torch.tensor([1.0, -1.0, 2.0])
    return x, SISQO([x], lambda: x[:2] - x[2], **settings)


@pytest.mark.parametrize("name", INVALID)
def test_at_construction(name):
    for value in INVALID[name]:
        with pytest.raises((ValueError, TypeError), match=rf"Invalid ({name}:|learning rate:.* {name} )"):
            build(**{name: value})


def test_groups_must_share_beta():
    a, b = torch.zeros(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    with pytest.raises(ValueError, match="Invalid beta"):
        SISQO([{"params": [a], "beta": 0.5}, {"params": [b], "beta": 0.25}], lambda: a + b)


@pytest.mark.parametrize("options", [Options.paper(), Options()], ids=["paper", "defaults"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hessian": "lbfgs"}, "lbfgs.*closure"),
        ({"lipschitz": "estimate"}, "estimate.*closure"),
        ({"hessian": lambda v: v[:2]}, "hessian.*shape"),
        ({"hessian": lambda v: v * math.nan}, "not finite.*hessian"),
        ({"preconditioner": lambda w: None}, "preconditioner.*shape"),
        ({"preconditioner": lambda w: w * math.nan}, "not finite.*preconditioner"),
        ({"preconditioner": lambda w: -w}, "preconditioner is not positive definite"),
        ({"preconditioner": lambda w: 0 * w}, "preconditioner is not positive definite"),
    ],
)
def test_at_the_first_step_which_changes_nothing(settings, message, options):
    x, optimizer = build(options=options, **settings)
    with pytest.raises(ValueError, match=message):
        optimizer.step()
    assert x.tolist() == [1, 2, 3]
    assert optimizer.report is None
