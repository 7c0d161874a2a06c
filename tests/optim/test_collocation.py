import copy
import io
from contextlib import nullcontext

import pytest
import torch

from benchmarks.networks import NETWORKS
from benchmarks.training.tasks.base import perceptron, slope
from benchmarks.training.tasks.forward import SolvePoisson
from benchmarks.training.tasks.sharp import Peak
from sisqo_torch import Collocation, ConstraintWarning, Options, SISQOGaussNewton
from sisqo_torch.checkpoint.store import find_record
from tests.support import assert_identical, mlp, vector

UNCORRECTED = Options(correction=False)


def uniform(count):
    return torch.rand(count, 1, dtype=torch.float64)


def bump(x):
    return 5 * (-((x - 0.3) / 0.02).square()).exp() + x


@pytest.mark.filterwarnings("error")
def test_the_loss_stays_that_of_the_sampler_while_the_points_crowd(device64):
    """A line cannot fit a bump. Points drawn by their residuals would, without weights, lift it far too high."""
    line, sizes = torch.zeros(2, dtype=torch.float64, device=device64, requires_grad=True), []

    def residual(x):
        sizes.append((len(x), ((x - 0.3).abs() < 0.03).double().mean().item()))
        return line[0] + line[1] * x - bump(x)

    optimizer, equation = SISQOGaussNewton([line]), Collocation(residual, lambda count: uniform(count).to(device64))
    losses = torch.stack([optimizer.step(equation) for _ in range(80)])
    x = torch.linspace(0, 1, 20001, dtype=torch.float64)[:, None]
    basis = torch.cat([x**0, x], 1)
    best = torch.linalg.lstsq(basis, bump(x)).solution
    torch.testing.assert_close(line.detach().cpu(), best[:, 0], atol=0.06, rtol=0)
    assert losses[20:].mean().item() == pytest.approx((basis @ best - bump(x)).square().mean().item(), rel=0.1)
    assert sizes[-1][1] > 4 * 0.06


def test_it_takes_more_points_when_noise_holds_the_fit_back_and_ends_near_its_best():
    net, counts, errors = mlp(width=24).double(), [], []
    grid = 2 * torch.rand(2000, 2, dtype=torch.float64) - 1

    def residual(x):
        counts.append(len(x))
        return net(x) - (20 * (x[:, :1] - x[:, 1:] ** 2)).tanh()

    optimizer = SISQOGaussNewton(net.parameters())
    equation = Collocation(residual, lambda count: 2 * torch.rand(count, 2, dtype=torch.float64) - 1)
    for _ in range(120):
        optimizer.step(equation)
        last = counts[-1]
        errors.append(residual(grid).norm().item())
    assert last > 256 and errors[-1] < 1.2 * min(errors) < errors[0] / 5


@pytest.mark.parametrize("join", [tuple, torch.cat, torch.stack, lambda pair: torch.stack(pair, 1)])
def test_every_layout_of_two_equations_gives_the_same_steps(join):
    def run(join):
        torch.manual_seed(0)
        net = mlp().double()
        equation = Collocation(
            lambda x: join([net(x)[:, 0] - bump(x[:, 0]), 3 * net(2 * x)[:, 0]]),
            lambda count: torch.rand(count, 2, dtype=torch.float64),
        )
        optimizer = SISQOGaussNewton(net.parameters())
        return torch.stack([optimizer.step(equation) for _ in range(3)])

    torch.testing.assert_close(run(join), run(lambda pair: dict(zip("ab", pair, strict=True))))


def test_a_run_resumes_exactly_and_a_failed_step_changes_nothing():
    def started():
        torch.manual_seed(0)
        task = SolvePoisson()
        return task, SISQOGaussNewton(task.net.parameters(), task.constraints), Collocation(task.residual, task.sample)

    task, optimizer, equation = started()
    for _ in range(3):
        optimizer.step(equation)
    torch.save([task.net.state_dict(), optimizer.state_dict(), torch.get_rng_state()], file := io.BytesIO())
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step(Collocation(lambda x: task.residual(x) / 0, task.sample))
    assert_identical(optimizer.state_dict(), before)
    expected = [optimizer.step(equation) for _ in range(2)], vector(task.net.parameters())

    task, optimizer, equation = started()
    weights, state, stream = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    task.net.load_state_dict(weights), optimizer.load_state_dict(state), torch.set_rng_state(stream)
    assert_identical(([optimizer.step(equation) for _ in range(2)], vector(task.net.parameters())), expected)


@pytest.mark.parametrize("name", list(NETWORKS)[1:7])
def test_a_step_on_each_kind_of_network_is_that_of_a_dense_solve(name):
    """The reference differentiates row by row, with LayerNorm written out."""
    net, x = NETWORKS[name]().double(), torch.rand(12, 2, dtype=torch.float64)
    plain = copy.deepcopy(net)
    for module in plain.modules():
        if isinstance(module, torch.nn.LayerNorm):
            module.forward = lambda h, m=module: (
                (h - h.mean(1, True)) / (h.var(1, False, True) + m.eps).sqrt() * m.weight + m.bias
            )

    def residual(net):
        p = x.clone().requires_grad_()
        slopes = torch.autograd.grad(net(p).sum(), p, create_graph=True)[0]
        return torch.autograd.grad(slopes[:, 0].sum(), p, create_graph=True)[0][:, 0] + 0.01 * slopes[:, 1]

    r, start, optimizer = (
        residual(plain),
        vector(net.parameters()),
        SISQOGaussNewton(net.parameters(), options=UNCORRECTED),
    )
    rows = [torch.autograd.grad(v, list(plain.parameters()), retain_graph=True, materialize_grads=True) for v in r]
    a = torch.stack(list(map(vector, rows)))
    optimizer.step(lambda: residual(net))
    expected = -a.T @ torch.linalg.solve(a @ a.T + optimizer.report.hessian_shift * torch.eye(12), r.detach())
    step = vector(net.parameters()) - start
    torch.testing.assert_close(step / step.norm(), expected / expected.norm())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_kink", [False, True])
def test_points_that_are_too_far_apart_for_a_start_are_named(has_kink):
    """Under u_t = 0 the solution is its start, which |x| leaves open between the nodes beside its kink."""
    net, x = perceptron(2, 16, 16, 1).double(), torch.linspace(-1, 1, 33, dtype=torch.float64)
    nodes, values = torch.stack([x, 0 * x], 1), x.abs() if has_kink else x.sin()
    optimizer = SISQOGaussNewton(net.parameters(), {"start": lambda: net(nodes)[:, 0] - values})
    equation = Collocation(
        lambda p: slope(net(p.requires_grad_()), p)[:, 1],
        lambda count: 2 * torch.rand(count, 2, dtype=torch.float64) - 1,
    )
    expected = pytest.warns(ConstraintWarning, match="'start' has too few points near its entry 1[5-7]")
    with expected if has_kink else nullcontext():
        for _ in range(100):
            optimizer.step(equation)


@pytest.mark.parametrize(("low", "high"), [(1.0, 2.0), (0.25, 0.75)])
def test_a_new_sampler_replaces_the_old_ones_points_at_once_and_the_equations_may_change_too(low, high):
    level, seen = torch.zeros(1, dtype=torch.float64, requires_grad=True), []
    optimizer = SISQOGaussNewton([level])

    def residual(x):
        seen.append(x)
        return level - x

    for _ in range(5):
        optimizer.step(Collocation(residual, uniform))
    assert len(find_record(optimizer.state)["pool"]["points"]) > 4 * 3 * 256
    seen.clear()
    optimizer.step(Collocation(lambda x: (residual(x), level * x), lambda count: low + (high - low) * uniform(count)))
    assert low <= torch.cat(seen).min() and torch.cat(seen).max() <= high


def test_bad_input_is_named():
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    for equation, message in [
        (Collocation(lambda p: (p * x).mean(), uniform), "not their mean"),
        (Collocation(lambda p: p * x, lambda count: uniform(count + 1)), "a row for each point"),
        (Collocation(lambda p: p * x, lambda count: (uniform(count),)), "a tuple"),
    ]:
        with pytest.raises(ValueError, match=message):
            SISQOGaussNewton([x]).step(equation)
    with pytest.raises(TypeError, match="Invalid sample"):
        Collocation(abs, uniform(3))


def test_a_feature_that_is_not_yet_resolved_is_not_taken_for_noise_and_given_larger_batches():
    task, counts = Peak(), []

    def residual(points):
        counts.append(len(points))
        return task.residual(points)

    optimizer = SISQOGaussNewton(task.net.parameters(), task.constraints)
    for _ in range(16):
        optimizer.step(Collocation(residual, task.sample))
    assert max(counts) < 2 * 256
