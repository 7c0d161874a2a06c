"""What an accelerator needs, as far as a CPU can show it."""

import io
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sisqo_torch import SISQO, Bounds, Constraint, ExpectedConstraint, Options, SISQOAdam, SISQOGaussNewton, kkt_error
from sisqo_torch.derivatives.arithmetic import ExactArithmetic
from sisqo_torch.jacobian import assembly
from tests.support import Regression, at_once, each_jacobian, each_optimizer, residual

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
        assert all(getattr(leaf, "dtype", None) != torch.float64 for leaf in tree_leaves(result)), function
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


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("slow", [False, True])
def test_an_accelerator_puts_checks_off_only_while_the_solves_are_long(kind, slow, reads, monkeypatch):
    """The steps run on the CPU, but the choice is made for a device of this kind."""

    def last_step(kind):
        monkeypatch.setattr(assembly, "check_every", lambda _, iterations: choose(torch.device(kind), iterations))
        x, scales = torch.ones(60, requires_grad=True), torch.logspace(0, 1.5 * slow, 50)
        x.grad, options = torch.linspace(1, 2, 60), at_once(kappa=1e-3, normal_tolerance=1e-3, row_scaling=False)
        optimizer = SISQO(
            [x], lambda: scales * x[:50].sin(), 0.01, jacobian="matrix_free", preconditioner=None, options=options
        )
        for _ in range(6):
            reads.clear()
            optimizer.step()
        return len(reads), optimizer.report.jacobian_products

    choose = assembly.check_every
    here, there = last_step("cpu"), last_step(kind)
    assert there[0] < here[0] / 2 if slow else there == here


def test_four_host_reads_in_a_step_on_a_kept_dense_jacobian(device, reads):
    problem = Regression(device, points=5)
    optimizer = problem.optimizer(SISQOAdam, jacobian="dense", lr=1e-3, options=Options())
    problem.train(optimizer, 2)
    reads.clear()
    problem.train(optimizer, 1, 2)
    assert optimizer.report.jacobian_age == 2 and len(reads) <= 4


@each_optimizer
@each_jacobian
def test_few_host_reads_per_step_outside_the_solves(jacobian, method, device, reads):
    problem = Regression(device)
    optimizer = problem.optimizer(method, jacobian=jacobian, options=at_once(check_every=1))
    problem.train(optimizer, 4)
    counts = []
    for index in range(4, 10):
        reads.clear()
        problem.train(optimizer, 1, index)
        counts.append(len(reads) - optimizer.report.cg_iterations - optimizer.report.minres_iterations)
    assert 0 < sum(counts) / len(counts) <= 12


def test_few_host_reads_in_a_gauss_newton_step(device, reads):
    problem = Regression(device)
    optimizer, x = SISQOGaussNewton(problem.net.parameters(), problem.constraint("callable")), problem.batches[0]
    for step in range(11):
        if step == 1:
            reads.clear()
        optimizer.step(lambda: problem.net(x) - x[:, :1].sin())
    assert len(reads) <= 25 * 10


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
