"""A traced constraint gives what an untraced one gives, without running the function again."""

import copy
import logging
import random

import pytest
import torch
from torch import nn

from sisqo_torch import Constraint, PointwiseConstraint, SISQOAdam
from sisqo_torch.constraints.arithmetic import ExactArithmetic
from sisqo_torch.constraints.linearization import ConstraintSet, Linearization
from sisqo_torch.constraints.recording import Recording
from sisqo_torch.constraints.replay import compile_replay
from sisqo_torch.flat import FlatParameters
from sisqo_torch.ranks import ALONE
from tests.constraints.operations import CASES
from tests.support import at_once, each_jacobian, mlp, vector

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.script")


def laplacian(net, x):
    return torch.func.jacrev(torch.func.grad(lambda p: net(p)[0]))(x).diagonal().sum() - 0.1


def height(net, x):
    return net(x[None])[0] - x[0]


class Pair:
    """The same constraint, traced and untraced."""

    def __init__(self, fn, net, *points, kind=PointwiseConstraint):
        self.net, self.points, self.calls = net, points, 0

        def counted(*arguments):
            self.calls += 1
            return fn(*arguments)

        self.traced = ConstraintSet(kind(counted, net, *points, trace=True))
        self.untraced = ConstraintSet(kind(fn, net, *points))
        self.flat = None

    def everything(self, constraints):
        with ExactArithmetic(self.flat.device):
            here = Linearization(constraints, self.flat, ALONE, 0, check=True)
            w, v = here.c.cos(), here.x.cos()
            products = [here.transpose(w), here.apply(v), here.transpose(w * w).neg_(), here.apply(v * v).neg_()]
            return here.leaves, [here.c, *products, here.dense(), here.value_at(here.x + 0.1 * v)]

    def compare(self):
        """Move the parameters, compare the two, and return whether the traced one did without its function."""
        trainable = [
            p for p in (*self.net.parameters(), *self.points) if p.requires_grad and isinstance(p, nn.Parameter)
        ]
        if self.flat is None or not self.flat.describes(trainable):
            self.flat = FlatParameters(trainable)
        self.flat.write(self.flat.values() * 1.05)
        self.calls = 0
        (leaves, values), (expected_leaves, expected) = map(self.everything, (self.traced, self.untraced))
        assert leaves == expected_leaves
        torch.testing.assert_close(values, expected)
        return self.calls == 0


REPLAYED = ["autograd.grad", "func.hessian", "nested jvp", "attention", "registered twice", "weight_norm"]


@pytest.mark.parametrize("kind", [Constraint, PointwiseConstraint])
@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_operation_matches_the_untraced_route(name, kind, device64):
    make, fn = CASES[name]
    net, points = make().to(device64, torch.float64), torch.randn(2, 2).to(device64, torch.float64)
    pair = Pair(fn if kind is Constraint else lambda net, x: fn(net, x[None]), net, points, kind=kind)
    pair.compare()
    assert pair.compare() or name not in REPLAYED


def test_a_closure_over_the_parameters_is_replayed_and_leaves_them_in_place(device):
    net, points = mlp().to(device), torch.randn(3, 2, device=device)
    addresses = [parameter.data_ptr() for parameter in net.parameters()]
    weight = net[0].weight
    pair = Pair(lambda net: (net(points), weight.square().sum() - 1), net, kind=Constraint)
    pair.compare()
    assert pair.compare()
    assert addresses == [parameter.data_ptr() for parameter in net.parameters()]


@pytest.mark.parametrize("leak", ["tolist", "alias", "check"])
def test_values_that_a_replay_would_miss_prevent_it(leak):
    net = mlp()
    alias = net[0].bias.detach()
    factor = {
        "tolist": lambda: 1.0 if net[0].bias.tolist()[0] < 1e3 else 2.0,
        "alias": lambda: 1 + 1e-9 * alias.sum(),
        "check": lambda: torch.linalg.cholesky(net[0].bias.exp().diag()).sum(),
    }[leak]
    pair = Pair(lambda net, x: net(x) * factor(), net, torch.randn(3, 2), kind=Constraint)
    pair.compare()
    assert not pair.compare()


@pytest.mark.parametrize(
    "fn",
    [
        laplacian,
        lambda net, x: {"value": net(x), "slopes": (torch.func.jacfwd(net)(x), net(-x)[0])},
        lambda net, x: net(x) * net(x).detach(),
        lambda net, x: net(x).clone().mul_(2).add_(x[0]).tanh_(),
        lambda net, x: net[0].weight[0, 0],
    ],
    ids=["laplacian", "nested", "detach", "in place", "a view of a parameter"],
)
def test_replays_do_not_call_the_function(fn, device):
    pair = Pair(fn, mlp().to(device), torch.randn(3, 2, device=device))
    pair.traced.functions[0].checked = pair.untraced.functions[0].checked = True  # the check refuses the detach
    assert not pair.compare()
    assert pair.compare()


def test_new_values_are_seen_without_retracing(device):
    net = mlp(nn.BatchNorm1d(6)).to(device).eval()
    net[0].bias.requires_grad_(False)
    table, shift = torch.randn(4, 3, device=device), torch.ones((), device=device)
    pair = Pair(lambda net, x, y: height(net, x) - y * shift.exp(), net, table[1:, :2], table[1:, 2])
    pair.compare()
    for tensor in (table, shift, net[0].bias, net[1].running_mean):
        tensor.add_(0.3)
        assert pair.compare()
    net[1].running_var = net[1].running_var * 3
    assert pair.compare()


class Moody(nn.Module):
    def forward(self, x):
        return 2 * x if self.training else x


@pytest.mark.parametrize(
    "change",
    [
        lambda net, points: net.eval(),
        lambda net, points: net[0].weight.requires_grad_(False),
        lambda net, points: setattr(points, "data", torch.randn(5, 2)),
        lambda net, points: setattr(points, "data", torch.randn(2, 3).T),
        lambda net, points: setattr(points, "data", torch.randn(4, 2)[1:]),
        lambda net, points: (net.double(), setattr(points, "data", points.double())),
        lambda net, points: net.__setitem__(2, nn.Sigmoid()),
    ],
    ids=["mode", "trainable set", "shape", "strides", "offset", "dtype", "submodule"],
)
def test_structural_changes_retrace_once(change):
    net, points = mlp(Moody()), torch.randn(3, 2)
    pair = Pair(height, net, points)
    pair.compare()
    change(net, points)
    assert not pair.compare()
    assert pair.compare()


def test_points_may_be_parameters(device):
    pair = Pair(height, mlp().to(device), nn.Parameter(torch.randn(3, 2, device=device)))
    pair.compare()
    assert pair.compare()


@pytest.mark.parametrize(
    ("middle", "fn", "reason"),
    [
        ([nn.Dropout(0.3)], height, "random numbers"),
        ([], lambda net, x: net(x) * net[0].bias.abs().max().sign().item(), "depends on values"),
        ([], lambda net, x: net(x) + net[0].bias[net[0].bias > 0].sum(), "depends on values"),
        ([], lambda net, x: net(x) if x[0] > 0 else -net(x), "depends on values"),
        ([], lambda net, x: torch.fft.rfft(net[0](x)), "complex"),
    ],
)
def test_untraceable_functions_fall_back_and_say_so_once(middle, fn, reason, caplog):
    pair = Pair(fn, mlp(*middle), torch.randn(3, 2))
    with caplog.at_level(logging.INFO, "sisqo_torch"):
        pair.compare()
        assert not pair.compare()
    (line,) = [message for message in caplog.messages if "untraced" in message]
    assert reason in line


def test_a_trace_does_not_hide_randomness_from_outside_torch():
    net, draws = mlp(), random.Random(0)
    constraint = PointwiseConstraint(lambda net, x: net(x) - draws.random(), net, torch.randn(3, 2), trace=True)
    net(torch.randn(2)).backward()
    with pytest.raises(ValueError, match="not deterministic"):
        SISQOAdam(net.parameters(), constraint).step()


def test_a_constant_that_is_overwritten_after_use_is_not_folded():
    x, w = torch.randn(3), torch.randn(3)

    def compute(x, w):
        scratch = torch.ones(3)
        value = x * scratch
        scratch.add_(1)
        return value * scratch, torch.zeros(3).add_(w)

    with Recording([x, w]) as recording:
        results = compute(x, w)
    replay = compile_replay(recording, *map(recording.window, results))
    for x, w in torch.randn(2, 2, 3):
        value, product = replay(x.clone())
        product(w.clone())
        torch.testing.assert_close((value, product(w.clone())), compute(x, w))


@each_jacobian
def test_resuming_and_copying_are_exact(jacobian, device):
    def start():
        torch.manual_seed(0)
        net = mlp().to(device)
        constraint = PointwiseConstraint(laplacian, net, torch.randn(3, 2, device=device), trace=True)
        return net, SISQOAdam(net.parameters(), constraint, 0.02, jacobian=jacobian, options=at_once(jacobian_reuse=2))

    def advance(net, optimizer):
        for _ in range(3):
            optimizer.zero_grad()
            net(torch.ones(2, device=device)).square().backward()
            optimizer.step()
        return vector(net.parameters())

    original, resumed = start(), start()
    halfway = advance(*original)
    for target, source in zip(resumed, original, strict=True):
        target.load_state_dict(copy.deepcopy(source.state_dict()))
    twin = copy.deepcopy(original)
    expected = advance(*original)
    assert not torch.equal(expected, halfway)
    assert torch.equal(advance(*resumed), expected)
    assert torch.equal(advance(*twin), expected)


def test_trace_must_be_a_bool():
    with pytest.raises(TypeError, match="Invalid trace"):
        PointwiseConstraint(height, mlp(), torch.randn(3, 2), trace="auto")
