"""CUDA's atomics add terms up in an order that varies from call to call. That is no change of the function."""

import pytest
import torch

from sisqo_torch import SISQO, Constraint, ExpectedConstraint, Options, SISQOAdam, SISQOGaussNewton
from sisqo_torch.checkpoint.store import find_record
from tests.support import at_once, mlp

pytestmark = pytest.mark.filterwarnings("error::sisqo_torch.ConstraintWarning")

SETTINGS = {
    "SISQO": (SISQO, {"lr": 0.1}),
    "L-BFGS": (SISQO, {"hessian": "lbfgs", "lipschitz": "estimate"}),
    "SISQOAdam": (SISQOAdam, {"lr": 0.01, "options": at_once()}),
    "SISQOGaussNewton": (SISQOGaussNewton, {}),
}
each_setting = pytest.mark.parametrize("setting", SETTINGS)


class Cells:
    """Means of offset + net(x) over cells, less their targets. The order comes from a generator of its own."""

    def __init__(self, device, dtype=torch.float32, cells=3, count=32, offset=300.0, unit=1.0):
        self.net, self.generator = mlp(width=12).to(device, dtype), torch.Generator().manual_seed(1)
        self.cells, self.count, self.offset, self.unit = cells, count, offset, unit
        self.batch = torch.randn(32, 2).to(device, dtype)
        self.redraw()

    def redraw(self):
        self.points = (torch.randn(self.cells, 2).repeat(self.count, 1)).to(self.batch)
        self.points += 0.1 * torch.randn(self.points.shape).to(self.batch)

    def __call__(self, net=None):
        terms = (self.offset + (net or self.net)(self.points)[:, 0]) / self.count
        order = torch.randperm(len(terms), generator=self.generator).to(terms.device)
        return self.unit * (
            terms.new_zeros(self.cells).index_add(0, order % self.cells, terms[order]) - self.offset - 0.5
        )

    def rounding(self):
        return self.unit * self.offset * torch.finfo(self.batch.dtype).eps * self.count**0.5

    def step(self, optimizer):
        def residuals():
            return self.net(self.batch) - 0.5 - 0.1 * self.batch[:, :1]

        if isinstance(optimizer, SISQOGaussNewton):
            optimizer.step(residuals)
        else:
            optimizer.step(lambda: (optimizer.zero_grad(), residuals().square().mean().backward()))


def has_seen_a_change(optimizer):
    return find_record(optimizer.state)["changes"]["frequency"] > 0


@each_setting
@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"dtype": torch.float64, "offset": 1e5},
        {"cells": 1, "count": 4},  # most evaluations agree by chance
        {"count": 3000},
        {"unit": 1e4},
    ],
    ids=str,
)
def test_a_constraint_is_met_to_its_rounding_and_never_taken_for_another(sizes, setting, device64):
    problem, (method, arguments) = Cells(device64, **sizes), SETTINGS[setting]
    constraint = Constraint(problem, problem.net) if sizes.get("unit") else problem
    optimizer = method(problem.net.parameters(), constraint, **arguments)
    for _ in range(40):
        problem.step(optimizer)
    assert not has_seen_a_change(optimizer)
    assert optimizer.restore_feasibility(2 * problem.rounding()).converged


@each_setting
def test_a_redraw_is_still_noticed_and_so_is_its_end(setting, device):
    problem, (method, arguments) = Cells(device), SETTINGS[setting]
    optimizer, frequencies = method(problem.net.parameters(), problem, **arguments), []
    for step in range(60):
        if 5 <= step < 10:
            problem.redraw()
        problem.step(optimizer)
        frequencies.append(find_record(optimizer.state)["changes"]["frequency"])
    assert frequencies[4] == 0 and frequencies[5] > 0.9 and frequencies[-1] < 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cells", [1, 8])
def test_residuals_are_fitted_to_their_rounding_and_never_taken_for_a_new_batch(cells, dtype, device64):
    problem = Cells(device64, dtype, cells, offset=3e4)
    optimizer = SISQOGaussNewton(problem.net.parameters())
    for _ in range(40):
        optimizer.step(problem)
    record = find_record(optimizer.state)
    assert problem().abs().max() < 2 * problem.rounding()
    assert (record["averaging"]["span"], record["averaging"]["noise"]) == (1, 0)


def test_a_new_batch_among_large_terms_is_still_refused(device):
    problem = Cells(device, cells=8)

    def moving():
        return problem() + torch.randn(8, generator=problem.generator).to(device)

    with pytest.raises(ValueError, match="changes its batch"):
        SISQOGaussNewton(problem.net.parameters()).step(moving)
    with pytest.raises(ValueError, match="is not deterministic"):
        SISQO(problem.net.parameters(), moving).step()


def test_noise_that_the_check_was_told_to_let_through_is_no_rounding(device):
    problem = Cells(device)
    optimizer = SISQOAdam(
        problem.net.parameters(),
        lambda: problem() + torch.randn(3, generator=problem.generator).to(device),
        options=Options(check_derivatives=False),
    )
    for _ in range(3):
        problem.step(optimizer)
    assert has_seen_a_change(optimizer)


@pytest.mark.parametrize("seed", range(20))
def test_the_derivative_check_raises_no_false_alarm(seed, device):
    torch.manual_seed(seed)
    problem = Cells(device, cells=1 + seed % 2, count=4 ** (1 + seed % 5), offset=10.0 ** (1 + seed % 4))
    optimizer = SISQO(problem.net.parameters(), problem, lr=0.0)
    optimizer.step()
    assert optimizer.report.outcome == "paused"


@pytest.mark.parametrize("method", [SISQO, SISQOAdam])
def test_a_rate_with_a_surrogate_is_still_seen_to_be_piecewise_constant(method, device):
    net, generator = torch.nn.Linear(2, 1).to(device), torch.Generator().manual_seed(1)

    def percentage(net, x):
        soft = net(x)[:, 0].sigmoid()
        terms = ((soft > 0.5) + (soft - soft.detach())) * x[:, 0].abs() * (100 / len(x))
        order = torch.randperm(len(x), generator=generator).to(device)
        return x.new_zeros(1).index_add(0, torch.zeros_like(order), terms[order])

    batches = torch.randn(16, 4000, 2)
    optimizer = method(net.parameters(), ExpectedConstraint(percentage, net, batches, upper=20.0), lr=0.03)
    for _ in range(60):
        optimizer.step()
    assert percentage(net, batches.flatten(0, 1).to(device)) < 22
