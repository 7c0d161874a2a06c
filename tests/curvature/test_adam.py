"""`SISQOAdam` under linear constraints, against the manual's formulas solved densely."""

import pytest
import torch

from sisqo_torch import Constraint, SISQOAdam
from tests.support import at_once, each_jacobian, exact

N, M, LR, DECAY = 7, 3, 0.02, 0.1


@each_jacobian
def test_constrained_steps_equal_dense_solves(jacobian, device64):
    like = {"dtype": torch.float64, "device": device64}
    J, offset, x = torch.randn(M, N, **like), torch.randn(M, **like), torch.randn(N, **like).requires_grad_()
    optimizer = SISQOAdam([x], lambda: J @ x - offset, LR, weight_decay=DECAY, jacobian=jacobian, options=exact())
    expected, y, first, second, energy = x.detach().clone(), torch.zeros(M, **like), 0.0, 0.0, None
    for k in range(1, 7):
        g = torch.randn(N, **like) + 30 * J[0] * (-1) ** k  # the constraints remove most of it, so the gain is in play
        lagrangian = g + J.T @ y
        first, second = 0.9 * first + 0.1 * lagrangian, 0.999 * second + 0.001 * lagrangian**2
        D = (second / (1 - 0.999**k)).sqrt() + 1e-8
        D = D + 0.2 * D.mean()
        gain = 1.0 if energy is None else (D.mean() * (N / energy).sqrt()).clamp(1, 1.05 ** (k - 1))
        inverse = LR * gain / D
        b = first / (1 - 0.9**k) + DECAY * D * expected / gain
        gram = J * inverse @ J.T
        delta = -torch.linalg.solve(gram, J @ (inverse * b))
        expected = expected - inverse * (b + J.T @ (delta + torch.linalg.solve(gram, J @ expected - offset)))
        y, first = y + delta, first + (1 - 0.9**k) * J.T @ delta
        projected = ((lagrangian + J.T @ delta * (1 - 0.9**k) / 0.1) ** 2 * D.mean() / D).sum()
        energy = projected if energy is None else 0.95 * energy + 0.05 * projected

        x.grad = g
        optimizer.step()
        torch.testing.assert_close(x.detach(), expected, rtol=1e-6, atol=1e-7)
        torch.testing.assert_close(optimizer.multipliers, y, rtol=1e-6, atol=1e-6)


def late_step_length(device, hidden_noise):
    """x[0] and x[1] get the same noise, which the constraint x[0] + x[1] = 0 removes."""
    torch.manual_seed(0)
    x, lengths = torch.zeros(2, device=device, requires_grad=True), []
    optimizer = SISQOAdam([x], lambda: x.sum(), LR, options=exact())
    for _ in range(300):
        x.grad, before = (torch.randn(2) + hidden_noise * torch.randn(())).to(device), x.detach().clone()
        optimizer.step()
        lengths.append((x - before).norm().item())
    return sum(lengths[100:]) / 200


def test_the_gain_makes_up_for_what_the_constraints_remove_but_only_so_far(device):
    plain = late_step_length(device, 0.0)
    assert late_step_length(device, 10.0) == pytest.approx(plain, rel=0.2)
    assert late_step_length(device, 1000.0) < plain / 10


def test_the_gain_is_withheld_while_the_constraints_lag_far_behind(device64):
    def late_step_length(gap):
        """Two rows that contradict each other hold x[0], whose gradient swings. The step of x[1] shows the gain."""
        x = torch.ones(2, dtype=torch.float64, device=device64, requires_grad=True)
        optimizer = SISQOAdam([x], lambda: x[0] - x.new_tensor([1 - gap, 1 + gap]), 1e-3, options=at_once())
        for k in range(45):
            before, x.grad = x[1].item(), x.new_tensor([100.0 * (-1) ** k, 0.1])
            optimizer.step()
        return before - x[1].item()

    denominator = 0.1 + 0.2 * (100 + 0.1) / 2
    assert late_step_length(gap=1.0) == pytest.approx(1e-3 * 0.1 / denominator, rel=0.2)
    assert late_step_length(gap=0.0) > 5 * late_step_length(gap=1.0)


@pytest.mark.parametrize(
    ("shared", "upper", "lr", "floor"),
    [(0, None, 0.2, 0.2), (10, None, 1e-3, 0.2), (10, None, 0.05, 0.5), (10, None, 0.2, 1.0), (10, 0.0, 0.2, 1.0)],
)
def test_long_steps_raise_the_denominators_floor_if_rows_overlap(shared, upper, lr, floor, device64):
    """The rows hold x[:10], and the ratio of the other two entries' steps shows the floor."""
    x = torch.ones(12, dtype=torch.float64, device=device64, requires_grad=True)
    rows = torch.eye(10).to(x) + shared
    optimizer = SISQOAdam([x], Constraint(lambda: rows @ x[:10], upper=upper), lr)
    for _ in range(25):
        before, x.grad = x.detach().clone(), x.new_tensor([0.0] * 10 + [0.1, 100.0])
        optimizer.step()
    weak, strong = (before - x.detach())[10:].tolist()
    added = floor * 100.1 / 12
    assert weak / strong == pytest.approx(0.1 / (0.1 + added) / (100 / (100 + added)), rel=0.2)
