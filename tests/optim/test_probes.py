"""Outside its domain a function may trip an assertion on the device, which no `except` survives."""

import warnings

import pytest
import torch

from sisqo_torch import SISQO, Constraint, ConstraintWarning, SISQOAdam, SISQOGaussNewton
from tests.support import at_once, each_optimizer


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


@each_optimizer
@pytest.mark.parametrize(("shape", "message"), [(torch.square, "touches zero"), (torch.abs, "has a kink")])
def test_a_diagnosis_goes_nowhere_that_the_steps_do_not(shape, message, method, device, monkeypatch):
    def extremes():
        torch.manual_seed(0)
        x, seen = torch.full((8,), 0.95, device=device, requires_grad=True), []
        far = torch.full((100,), 3.0, device=device, requires_grad=True)  # makes ‖x‖ large

        def rows():
            seen.append(x.detach().clone())
            return shape(x - 0.95).sum()

        optimizer = method([x, far], Constraint(rows), lr=1e-3, options=at_once())
        for _ in range(130):
            x.grad = torch.randn(8).to(device)
            optimizer.step()
        return torch.stack(seen).aminmax(dim=0)

    with pytest.warns(ConstraintWarning, match=message):
        least, most = extremes()
    monkeypatch.setattr("sisqo_torch.optim.alerts.worst_row", lambda *_: None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConstraintWarning)
        unprobed = extremes()
    assert torch.equal(least, unprobed.min) and torch.equal(most, unprobed.max)
