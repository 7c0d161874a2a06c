"""A sample of rows that stays in factors, against the same rows from one backward pass each."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from sisqo_torch import Bounds, Constraint, SISQOAdam
from sisqo_torch.derivatives import factors
from sisqo_torch.derivatives.constraint_set import ConstraintSet
from sisqo_torch.jacobian.matrix_free import MatrixFree
from sisqo_torch.jacobian.sample_form import SampleForm, sample_form
from tests.derivatives.test_factors import laplacian, linearized, row_by_row
from tests.support import at_once


def wide_net(device, inputs=2):
    net = nn.Sequential(nn.Linear(inputs, 90), nn.Tanh(), nn.Linear(90, 80), nn.Tanh(), nn.Linear(80, 1))
    net.coefficient = nn.Parameter(torch.tensor(0.7))
    return net.to(device, torch.float64)


BLOCKS = {
    "equation": lambda net, x: net.coefficient * laplacian(net, x),
    "values": lambda net, x: net(x)[:, 0],
    "first layer": lambda net, x: net[:2](x).sum(1),
    "a few rows": lambda net, x: net(x[:3])[:, 0] * net[2].weight.norm(),
}


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize(
    "names", [["equation"], ["values", "equation", "first layer"], ["a few rows", "values", "a few rows"]], ids=str
)
def test_products_columns_and_overlaps_are_those_of_the_scaled_rows(names, in_pieces, device64, monkeypatch):
    if in_pieces:
        monkeypatch.setattr(factors, "_CPU_ENTRIES", 500)
    net = wide_net(device64)
    x = torch.randn(len(names), 40, 2, dtype=torch.float64, device=device64)
    blocks = [lambda name=name, x=points: BLOCKS[name](net, x) for name, points in zip(names, x, strict=True)]
    here = linearized(ConstraintSet(blocks), net)
    assert here.factor() and (form := sample_form(here, rough_scale=True)).wide
    chosen = torch.arange(0, len(here.c), 2, device=device64)
    weights, scale = torch.rand(len(chosen)).to(x) + 1, form.fitted(torch.rand_like(here.x))
    exact = weights[:, None] * row_by_row(torch.cat([block() for block in blocks])[chosen], net) * scale

    rows, gram = form.sample(chosen, weights, 0, len(chosen), scale)

    v, index = torch.randn_like(here.x), torch.tensor([0, 7, 3000, len(scale) - 1], device=device64)
    assert_close(rows.apply(v), exact @ v)
    assert_close(rows.local_transpose(weights), weights @ exact)
    assert_close(rows.columns(index), exact[:, index])
    assert_close(gram.tril(), (exact @ exact.T).tril())


def test_a_fitted_scale_keeps_the_sums_of_each_row_and_column_of_a_wide_weight(device64):
    net, x = wide_net(device64), torch.randn(40, 2, dtype=torch.float64, device=device64)
    here = linearized(ConstraintSet(lambda: net(x)), net)
    assert here.factor()
    scale = torch.rand_like(here.x)
    fitted = sample_form(here, rough_scale=True).fitted(scale)
    for parameter, old, new in zip(net.parameters(), *(s.split(here.flat.sizes) for s in (scale, fitted)), strict=True):
        if parameter is net[2].weight:
            old, new = old.view_as(parameter), new.view_as(parameter)
            assert torch.linalg.matrix_rank(new) == 1
            assert_close([new.sum(0), new.sum(1)], [old.sum(0), old.sum(1)])
        else:
            assert torch.equal(old, new)
    assert sample_form(here, rough_scale=False).fitted(scale) is scale


@pytest.mark.parametrize("case", ["equalities", "limits", "a bound", "a layer at lr = 0", "a small budget"])
def test_a_wide_network_meets_its_constraints(case, device64, monkeypatch):
    net, x = wide_net(device64, inputs=1), torch.linspace(-2, 2, 300, dtype=torch.float64, device=device64)[:, None]
    sizes, sample, first = [], SampleForm.sample, net[2].weight.detach().clone()
    monkeypatch.setattr(SampleForm, "sample", lambda form, *rest: sizes.append(len(form.wide)) or sample(form, *rest))
    monkeypatch.setattr(MatrixFree, "is_slow", True)  # so the sample is taken from the first step
    limits = {"lower": -0.1, "upper": 0.1} if case == "limits" else {}
    constraints = [Constraint(lambda: net.coefficient * net(x) - x.sin(), **limits)]
    constraints += [Bounds(net.coefficient, upper=0.7)] * (case == "a bound")
    groups = [{"params": [p], "lr": 1e-3} for p in net.parameters()]
    groups[3]["lr"] *= case != "a layer at lr = 0"
    options = at_once(memory_budget=800_000) if case == "a small budget" else at_once()  # 13 whole rows would fit
    optimizer = SISQOAdam(groups, constraints, jacobian="matrix_free", options=options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 60)
    for _ in range(60):
        optimizer.zero_grad()
        ((net(x[::30]) - 1).square().mean() - net.coefficient).backward()
        optimizer.step()
        schedule.step()
    assert len(sizes) >= 60 and all(sizes)
    assert (net.coefficient * net(x) - x.sin()).abs().max() < limits.get("upper", 0) + 1e-3
    assert (net.coefficient <= 0.7) == (case == "a bound")
    assert torch.equal(net[2].weight, first) == (case == "a layer at lr = 0")
