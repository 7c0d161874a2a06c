"""What an accelerator needs, as far as a CPU can show it."""

import io
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.cost.waits import Waits, measure
from sisqo_torch import SISQO, Bounds, Constraint, ExpectedConstraint, Options, SISQOAdam, SISQOGaussNewton, kkt_error
from sisqo_torch.constraints import bounds, limits
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.derivatives.factors import Outer
from sisqo_torch.derivatives.ownership import Colour
from sisqo_torch.derivatives.points import PointGraph
from sisqo_torch.flat import FlatParameters
from tests.support import Regression, at_once, declare, each_jacobian, each_optimizer, mlp, residual

SETTINGS = {
    "SISQO, dense": (SISQO, {"jacobian": "dense"}),
    "SISQO, matrix-free": (SISQO, {"jacobian": "matrix_free"}),
    "SISQO, L-BFGS": (SISQO, {"hessian": "lbfgs", "lipschitz": "estimate"}),
    "SISQO, callable H": (SISQO, {"hessian": lambda v: 2 * v, "preconditioner": lambda w: w}),
    "SISQO, paper": (SISQO, {"lipschitz": "estimate", "options": Options.paper(max_krylov_iterations=20)}),
    "Adam, gentle": (SISQOAdam, {"options": Options()}),
    "Adam, dense": (SISQOAdam, {"jacobian": "dense"}),
    "Adam, matrix-free": (SISQOAdam, {"jacobian": "matrix_free"}),
    "Gauss-Newton": (SISQOGaussNewton, {}),
    "Gauss-Newton, sampled": (SISQOGaussNewton, {"options": Options(memory_budget=2000)}),
}
each_setting = pytest.mark.parametrize("setting", SETTINGS)


def exercise(problem, setting, kind="Constraint", limits=False):
    """Use everything: groups, a frozen parameter, steps, a checkpoint and a restoration."""
    method, arguments = SETTINGS[setting]
    torch.manual_seed(0)
    problem.net[0].bias.requires_grad_(False)
    groups = [{"params": problem.net[0].parameters(), "lr": 0.01}, {"params": problem.net[2].parameters()}]
    constraints = problem.constraint(kind)
    if limits:
        mean = ExpectedConstraint(lambda net, x: net(x).mean(), problem.net, problem.batches, upper=9.0)
        capped = Constraint(lambda: problem.net(problem.batches), upper=problem.points.new_tensor([3.0]))
        constraints = [
            constraints,
            capped,
            Bounds(problem.net[2].bias, 0.5, 0.51),
            *[mean] * (method is not SISQOGaussNewton),
        ]
    optimizer = method(groups, constraints, **{"lr": 0.02, "options": at_once()} | arguments)
    for _ in range(2):
        if method is SISQOGaussNewton:
            optimizer.step(lambda: problem.net(problem.batches[0]) - 1)
        else:
            optimizer.step(lambda: (optimizer.zero_grad(), problem.loss(0).backward()))
        optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.restore_feasibility(1e-3).converged
    assert (optimizer.multipliers[0] if limits else optimizer.multipliers).device == problem.points.device
    return problem.values()


@pytest.mark.parametrize(
    ("setting", "kind"),
    [
        *((setting, "Constraint") for setting in SETTINGS),
        ("Adam, dense", "callable"),
        ("Adam, dense", "PointwiseConstraint"),
    ],
)
def test_no_tensor_lands_on_the_default_device(setting, kind, device):
    problem, plain = Regression(device), Regression(device)
    with torch.device("meta"):
        values, error = exercise(problem, setting, kind), kkt_error(problem.net.parameters(), problem.constraint(kind))
    assert torch.equal(values, exercise(plain, setting, kind))
    assert error == kkt_error(plain.net.parameters(), plain.constraint(kind))


@each_setting
def test_nor_does_one_with_limits_bounds_and_an_expectation(setting, device):
    problem, plain = Regression(device), Regression(device)
    with torch.device("meta"):
        values = exercise(problem, setting, limits=True)
    assert torch.equal(values, exercise(plain, setting, limits=True))


class RefusingFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert function.is_view or all(getattr(leaf, "dtype", None) != torch.float64 for leaf in tree_leaves(result)), (
            function
        )
        return result


@pytest.fixture
def drop_float64(monkeypatch):
    def drop():
        for name, module in list(sys.modules.items()):
            if name.startswith("sisqo_torch") and hasattr(module, "widest_dtype"):
                monkeypatch.setattr(module, "widest_dtype", lambda device: torch.float32)

    return drop


@each_setting
def test_a_device_without_float64(setting, device, drop_float64):
    problem = Regression(device)
    drop_float64()
    with RefusingFloat64():
        exercise(problem, setting, "callable")
    assert problem.violation() <= 1e-3


def test_a_checkpoint_moves_to_a_device_without_float64(device, drop_float64):
    source, target, buffer = Regression("cpu"), Regression(device), io.BytesIO()
    optimizer, loaded = (problem.optimizer(SISQOAdam, "callable", jacobian="dense") for problem in (source, target))
    source.train(optimizer, 1)
    torch.save(optimizer.state_dict(), buffer)
    saved = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    drop_float64()
    with RefusingFloat64():
        loaded.load_state_dict(saved)
        target.train(loaded, 1)
    assert loaded.report.step == 2


@pytest.fixture
def reads(monkeypatch):
    """A list that grows by one with each transfer of a tensor's value to Python."""
    found = []
    for name in ("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "__index__"):
        original = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda t, *a, _read=original, **k: found.append(1) or _read(t, *a, **k))
    return found


def one_long_step(method, device, reads, limit, check_every, **arguments):
    """Return the reads and the Krylov iterations of a step whose solves all run to their limit."""
    x, scales = torch.ones(60, device=device, requires_grad=True), torch.logspace(0, 1.5, 50, device=device)
    x.grad = torch.linspace(1, 2, 60, device=device)
    strict = {"kappa": 1e-9, "normal_tolerance": 1e-9, "damping": False, "row_scaling": False, "correction": False}
    options = at_once(max_krylov_iterations=limit, check_every=check_every, check_derivatives=False, **strict)
    optimizer = method([x], lambda: scales * x[:50], preconditioner=None, options=options, **arguments)
    reads.clear()
    optimizer.step()
    return len(reads), optimizer.report.cg_iterations + optimizer.report.minres_iterations


@each_jacobian
@pytest.mark.parametrize(("method", "arguments"), [(SISQO, {}), (SISQO, {"hessian": lambda v: 2 * v}), (SISQOAdam, {})])
@pytest.mark.parametrize("check_every", [1, 4])
def test_one_host_read_per_check(check_every, method, arguments, jacobian, device, reads):
    short, long = (
        one_long_step(method, device, reads, n, check_every, jacobian=jacobian, **arguments) for n in (8, 16)
    )
    assert long[1] - short[1] == 16
    assert long[0] - short[0] == 16 // check_every


def test_checks_are_put_off_until_about_where_the_last_solves_ended(device):
    def waits(check_every):
        x, scales = torch.ones(60, device=device, requires_grad=True), torch.logspace(0, 1.5, 50, device=device)
        x.grad = torch.linspace(1, 2, 60, device=device)
        options = at_once(kappa=1e-3, normal_tolerance=1e-3, row_scaling=False, check_every=check_every)
        optimizer = SISQO(
            [x], lambda: scales * x[:50].sin(), 0.01, jacobian="matrix_free", preconditioner=None, options=options
        )
        for _ in range(6):
            with Waits() as counted:
                optimizer.step()
        return counted.waits

    assert waits(None) < waits(1) / 3


@pytest.mark.parametrize(
    "wait",
    [
        lambda x: x.nonzero(),
        lambda x: torch.equal(x, x),
        lambda x: x[x > 0],
        lambda x: x.tolist(),
        lambda x: bool(x[0]),
        lambda x: x.new_tensor([1.0, 2.0]),
        lambda x: x.to(x.device),
        lambda x: torch.linalg.eigh(x.diag()),
    ],
)
def test_the_counter_sees_each_kind_of_wait(wait):
    x = torch.ones(3)
    with Waits() as counted:
        x.sum()
        assert not counted.waits
        wait(x)
    assert counted.waits


@pytest.mark.parametrize(
    ("route", "most"),
    [
        ("dense", 2),
        ("tensor bounds", 2),
        ("expectations", 2),
        ("sampled rows", 6),
        ("inequalities", 6),
        ("Gauss–Newton", 8),
    ],
)
def test_a_step_seldom_waits_for_the_device(route, most, device):
    assert 0 < measure(route, device).waits <= most


def precisions():
    backends = torch.backends
    return [k.fp32_precision for k in (backends.cuda.matmul, backends.mkldnn.matmul)]


@pytest.fixture
def restored_precision():
    before = precisions()
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision = before


@pytest.mark.parametrize(
    "reduce",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
    ids=["high", "medium", "allow_tf32", "fp32_precision"],
)
def test_reduced_precision_is_off_inside_a_step_and_back_after_it(reduce, device, restored_precision):
    problem, inside, factor = Regression(device), set(), [1.0]

    def spy(net, x):
        inside.update(precisions(), [torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32])
        return residual(net, x) * factor[0]

    optimizer = problem.optimizer(SISQOAdam, fn=spy)
    reduce()
    outside = precisions()
    optimizer.step(lambda: inside.add(precisions() != outside))
    optimizer.restore_feasibility(1e-2)
    factor[0] = torch.nan
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step()
    assert inside - {"ieee", "none"} == {"highest", False}
    assert precisions() == outside and "tf32" in outside


@each_optimizer
def test_parameters_on_several_devices_are_refused(method, device):
    here, there = torch.ones(1, device=device, requires_grad=True), torch.ones(1, device="meta", requires_grad=True)
    with pytest.raises(ValueError, match="spread over several devices.*meta"):
        method([here, there], here.sum)


def test_a_precision_that_was_inherited_still_is_after_a_step(device, restored_precision):
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    try:
        torch.backends.fp32_precision = "tf32"
        Regression(device).optimizer(SISQOAdam).step()
        assert precisions() == ["tf32", "tf32"]
        torch.backends.fp32_precision = "ieee"
        assert precisions() == ["ieee", "ieee"]
    finally:
        torch.backends.fp32_precision = "none"


def test_a_constraint_may_set_the_cudnn_flags_inside_a_cuda_step():
    """The flags are host state, so no GPU is needed."""
    cudnn = torch.backends.cudnn
    before = cudnn.enabled, cudnn.allow_tf32, cudnn.conv.fp32_precision
    with ExactArithmetic(torch.device("cuda")):
        assert cudnn.enabled and not cudnn.allow_tf32 and cudnn.conv.fp32_precision == "ieee"
        with cudnn.flags(enabled=False):
            pass
    assert (cudnn.enabled, cudnn.allow_tf32, cudnn.conv.fp32_precision) == before


def test_a_buffer_among_the_inputs_follows_its_module(device64):
    net = torch.nn.Linear(2, 1).to(device64)
    net.register_buffer("points", torch.randn(2, 2, device=device64))
    optimizer = SISQO(net.parameters(), Constraint(lambda module, x: module(x) - 1, net, net.points))
    net.double()
    assert optimizer.restore_feasibility(1e-12).converged and (net(net.points) - 1).abs().max() < 1e-12


def test_inference_mode_changes_no_diagnostic(device):
    problem = Regression(device)
    problem.loss(0).backward()
    with torch.inference_mode():
        inside = kkt_error(problem.net.parameters(), problem.constraint("callable"))
    assert inside == kkt_error(problem.net.parameters(), problem.constraint("callable"))


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


@each_optimizer
def test_backward_passes_run_in_the_callers_thread(method, device):
    """Autograd's thread for a device has its own count of nodes, on which the order of sums would depend."""
    problem, settings = Regression(device), set()

    def spy(net, x):
        settings.add(torch.autograd.is_multithreading_enabled())
        return residual(net, x)

    problem.train(problem.optimizer(method, fn=spy), 2)
    assert settings == {False} and torch.autograd.is_multithreading_enabled()


@pytest.mark.parametrize("kind", ["callable", "Constraint"])
@pytest.mark.parametrize("root", ["the model", "the recurrent layer"])
def test_cudnn_is_off_in_recurrent_layers_alone(root, kind, device):
    class Watched(torch.nn.GRU):
        def forward(self, x):
            seen["recurrent"].add(torch.backends.cudnn.enabled)
            return super().forward(x)[0]

    def rows(net, x):
        return (net if root == "the model" else net[0])(x)[:, 0] - 0.1

    net, seen = (
        torch.nn.Sequential(Watched(2, 2), torch.nn.Conv1d(3, 3, 1)).to(device),
        {"recurrent": set(), "conv": set()},
    )
    net[1].register_forward_pre_hook(lambda *_: seen["conv"].add(torch.backends.cudnn.enabled))
    optimizer = SISQO(net.parameters(), declare(kind, rows, net, torch.randn(3, 2).to(device)), lr=0.1)
    for _ in range(2):
        optimizer.step()
    assert seen == {"recurrent": {False}, "conv": {True} if root == "the model" else set()}
    assert torch.backends.cudnn.enabled and "forward" not in vars(net[0])


def test_a_structure_from_another_device_is_found_anew():
    def graph(device):
        net = mlp().to(device)
        return PointGraph(net(torch.randn(32, 2).to(device))[:, 0], FlatParameters(list(net.parameters())), 0)

    known = graph("cpu").factored(None)[1]
    elsewhere = known._replace(
        signature=graph("meta")._signature, colours=[Colour(*(part.to("meta") for part in c)) for c in known.colours]
    )
    factors, found = graph("cpu").factored(elsewhere)
    assert factors.shape == (32, 25) and found.colours[0].mask.is_cpu


def test_a_model_that_moves_keeps_its_factored_jacobian(device, caplog):
    problem = Regression("cpu", points=32)
    optimizer = SISQOAdam(problem.net.parameters(), lambda: residual(problem.net, problem.points), jacobian="dense")
    caplog.set_level("INFO", logger="sisqo_torch")
    for target in ("cpu", device, "cpu"):
        problem.net, problem.points = problem.net.to(target), problem.points.to(target)
        for _ in range(17):
            optimizer.step()
    assert optimizer.report.step == 51 and not caplog.messages


def test_an_accelerator_gets_products_with_factors_in_few_pieces():
    def launches(device):
        left = right = torch.zeros(4096, 4, 256, device=device)
        with Operations() as operations:
            Outer(0, left, right).add_transposed(left.new_zeros(4096), left.new_zeros(256 * 256))
        return operations.names.count("addmm_")

    assert launches("meta") == 1 and launches("cpu") > 16


@pytest.mark.parametrize("declared_as", [Bounds, lambda x, upper: Constraint(lambda: x, upper=upper)])
def test_tensor_limits_are_laid_out_only_when_they_change(declared_as, device, monkeypatch):
    x, cap, copies = torch.zeros(3, device=device, requires_grad=True), torch.ones(3, device=device), []
    for module in (bounds, limits):
        monkeypatch.setattr(
            module, "spread", lambda *a, _spread=module.spread, **k: copies.append(1) or _spread(*a, **k)
        )
    optimizer, x.grad = SISQO([x], declared_as(x, upper=cap), lr=1.0), torch.full_like(x, -0.5)
    optimizer.step()
    copies.clear()
    for _ in range(5):
        optimizer.step()
    assert not copies and x.tolist() == pytest.approx([1, 1, 1], abs=1e-4)
    cap.data[0] = 0.25  # this leaves the tensor's version as it was
    for _ in range(5):
        optimizer.step()
    assert x.tolist() == pytest.approx([0.25, 1, 1], abs=1e-4)


def test_a_tensor_limit_is_rounded_on_its_own_device():
    assert bounds.rounded(torch.ones(3, dtype=torch.float64, device="meta"), torch.float32, 1).is_meta


def test_a_grad_scaler_around_gauss_newton_is_refused_by_name(device):
    optimizer = SISQOGaussNewton(Regression(device).net.parameters())
    scaler = torch.amp.GradScaler("cpu")
    scaler.scale(torch.ones(()))
    with pytest.raises(TypeError, match="SISQOGaussNewton cannot run under a GradScaler"):
        scaler.step(optimizer)
