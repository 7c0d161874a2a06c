import pytest
import torch

from sisqo_torch import SISQOAdam
from sisqo_torch.checkpoint.store import find_record
from tests.support import at_once


@pytest.mark.parametrize("redrawn", [False, True])
def test_a_row_that_grows_a_hundredfold_keeps_a_tenfold_lead(redrawn, device64):
    x, matrix = torch.zeros(6, dtype=torch.float64, device=device64, requires_grad=True), torch.eye(2, 6).double()
    x.grad, target, growth = torch.zeros_like(x), torch.zeros(2).to(x), torch.ones(2).to(x)
    optimizer = SISQOAdam([x], lambda: growth * (matrix.to(x) @ x) - target, jacobian="dense", options=at_once())
    for step in range(8):
        growth[0] = 100 if step > 2 else 1
        target.normal_(std=0.1 * redrawn)
        optimizer.step()
    first, second = find_record(optimizer.state)["route"]["row_scale"] * growth
    assert (first / second).item() == pytest.approx(10)
