"""Outside its domain a function may trip an assertion on the device, which no `except` survives."""

import pytest
import torch

from sisqo_torch import SISQO, Constraint, ConstraintWarning, SISQOAdam, SISQOGaussNewton
from tests.support import at_once, each_gradient_optimizer


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", [SISQO, SISQOAdam, SISQOGaussNewton])
def test_the_check_stays_inside_a_narrow_margin(method, dtype, device64):
    p, seen = torch.tensor([0.999, 0.9, 1e-9, 0.5]).to(device64, dtype).requires_grad_(), []

    def rows():
        seen.extend(p.tolist())
        return p.square()

    optimizer = method([p], rows, lr=0.0)
    optimizer.step(rows if method is SISQOGaussNewton else None)
    assert len(set(seen)) > 4 and min(seen) > 0 and max(seen) < 1


@each_gradient_optimizer
@pytest.mark.parametrize(("shape", "message"), [(torch.square, "touches zero"), (torch.abs, "has a kink")])
def test_a_diagnosis_evaluates_the_constraint_nowhere(shape, message, method, device):
    x, calls = torch.full((8,), 0.95, device=device, requires_grad=True), []

    def rows():
        calls[-1].append(x.detach().clone())
        return shape(x - 0.95).sum()

    optimizer = method([x], Constraint(rows), lr=1e-3, options=at_once(check_derivatives=False))
    with pytest.warns(ConstraintWarning, match=message):
        for _ in range(40):
            calls.append([])
            x.grad = torch.randn(8).to(device)
            optimizer.step()
    assert max((torch.stack(seen) - 0.95).abs().max() for seen in calls) < 0.05
