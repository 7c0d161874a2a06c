"""An error from a user's function names the constraint, and the true cause."""

import pytest
import torch

from sisqo_torch import SISQOAdam
from tests.support import Regression, each_kind, residual


@each_kind
@pytest.mark.parametrize("error", [ZeroDivisionError("planted"), KeyError("planted"), OSError(2, "planted")])
@pytest.mark.parametrize("calls", [0, 12])
def test_an_error_keeps_its_type_and_gains_the_name(error, calls, kind, device):
    problem, left = Regression(device), iter(range(calls))

    def fails(net, x):
        if next(left, None) is None:
            raise type(error)(*error.args)
        return residual(net, x)

    optimizer = SISQOAdam(
        problem.net.parameters(), {"fine": problem.constraint(), "wall": problem.constraint(kind, fails)}
    )
    with pytest.raises(type(error), match="(?s)planted.*'wall'"):
        problem.train(optimizer, 12)


@pytest.mark.parametrize("after_backward", [False, True])
def test_a_stored_output_is_told_to_run_the_model(after_backward, device):
    problem = Regression(device)
    output = problem.net(problem.points)
    output.square().sum().backward(retain_graph=not after_backward)
    optimizer = SISQOAdam(problem.net.parameters(), {"stored": lambda: output.mean() - 1})
    with pytest.raises((RuntimeError, ValueError), match="(?s)'stored'.*must run the model itself"):
        optimizer.step()


def test_torch_cond_works_or_is_named(device):
    x = torch.ones(2, device=device, requires_grad=True)
    optimizer = SISQOAdam([x], lambda: torch.cond(x.sum() > 0, lambda z: z - 2, lambda z: z + 2, (x,)))
    try:
        optimizer.restore_feasibility()
    except (TypeError, ValueError) as error:
        assert "torch.cond" in str(error)
    else:
        assert x.tolist() == pytest.approx([2, 2])
