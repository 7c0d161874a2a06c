import deepxde as dde
import numpy as np
import pytest
import torch

from benchmarks.deepxde_demos import cooling, forward, heat, inverse, on_boundary, system
from sisqo_torch.deepxde import attach
from tests.support import vector


@pytest.fixture(autouse=True)
def seeded_on_the_cpu():
    dde.config.set_random_seed(0)
    yield
    dde.config.set_default_autodiff("reverse")


def rod(**arguments):
    """u'' = −π² sin πx, with a value at the left end and a slope at the right."""
    span = dde.geometry.Interval(-1, 1)
    conditions = [
        dde.icbc.DirichletBC(span, lambda _: 0, lambda x, on: on and x[0] < 0),
        dde.icbc.NeumannBC(span, lambda _: -np.pi, lambda x, on: on and x[0] > 0),
    ]

    def pde(x, u, source):
        second = dde.grad.hessian(u, x)
        return (second[0] if isinstance(second, tuple) else second) + source

    def exact(x):
        return np.sin(np.pi * x)

    source = {"auxiliary_var_function": lambda x: np.pi**2 * exact(x)}
    data = dde.data.PDE(span, pde, conditions, 40, 2, solution=exact, **source | arguments)
    return forward(data, 1, 12, 12, 1)


@pytest.mark.parametrize(("first", "autodiff"), [("adam", "reverse"), ("L-BFGS", "reverse"), ("adam", "forward")])
def test_it_trains_through_train_with_callbacks_and_resampling(first, autodiff):
    problem = rod(train_distribution="pseudo")
    if autodiff == "forward":  # DeepXDE's own flux conditions need reverse mode
        problem.model.data.bcs[1].error = lambda _, inputs, outputs, beg, end: outputs[beg:end]
    dde.config.set_default_autodiff(autodiff)
    optimizer, points = attach(model := problem.compile(first, lr=1e-3)), problem.model.data.train_x
    history, state = model.train(
        iterations=50, display_every=10, callbacks=[dde.callbacks.PDEPointResampler(10)], verbose=0
    )
    assert problem.error() < 1e-3 and not np.array_equal(points, model.data.train_x)
    assert state.step == optimizer.report.step == 50 and len(history.steps) == 6
    assert optimizer.report.violations.keys() == {"bcs[0]", "bcs[1]"} and optimizer.report.violation < 1e-4


def test_an_external_variable_is_found_and_the_measurements_are_no_constraint():
    problem = inverse()
    optimizer = attach(problem.compile(lr=1e-3))
    problem.model.train(iterations=25, verbose=0)
    assert problem.error() < 1e-3 and optimizer.report.violations.keys() == {"bcs[0]", "bcs[1]"}


def test_the_residuals_keep_the_models_loss_and_the_equation_can_be_enforced():
    points = np.random.rand(7, 2)
    problem = heat(0.3, [dde.icbc.PointSetBC(points, cooling(points))])
    model = problem.compile(lr=1e-3, loss_weights=[2, 0, 3, 50])
    data = model.data
    losses = model.outputs_losses_train(data.train_x, data.train_y, None)[1].detach()
    optimizer, seen = attach(model, [data.pde, data.bcs[0]]), []
    optimizer.register_step_pre_hook(lambda _, arguments, __: seen.append(arguments[-1]()))
    model.train(iterations=1, verbose=0)
    torch.testing.assert_close(torch.stack([each.square().sum() for each in seen[0].values()]), losses[2:])
    assert optimizer.report.violations.keys() == {"pde[0]"}


def test_save_and_restore_resume_exactly(tmp_path):
    attach(model := system().compile(lr=1e-3))
    model.train(iterations=3, verbose=0)
    path = model.save(str(tmp_path / "model"))
    model.train(iterations=3, verbose=0)
    attach(twin := system().compile(lr=1e-3))
    twin.train(iterations=3, model_restore_path=path, verbose=0)
    assert torch.equal(vector(twin.net.parameters()), vector(model.net.parameters()))


def test_what_it_cannot_train_is_named(monkeypatch):
    with pytest.raises(ValueError, match="model.compile"):
        attach(system().model)
    with pytest.raises(ValueError, match="not a mean of squares"):
        attach(system().compile(lr=1e-3, loss="MAE"))
    model = system().compile(lr=1e-3)
    with pytest.raises(ValueError, match="Invalid constraints"):
        attach(model, [dde.icbc.IC(model.data.geom, abs, on_boundary)])
    with pytest.raises(ValueError, match="nothing is left to fit"):
        attach(model, [model.data.pde, *model.data.bcs])
    model.net.regularizer = ["l2", 0.1]
    with pytest.raises(ValueError, match="regularizer"):
        attach(model)
    model.data = dde.data.Function(model.data.geom, np.sin, 8, 8)
    with pytest.raises(TypeError, match="data is a Function"):
        attach(model)
    monkeypatch.setattr(dde.backend, "backend_name", "jax")
    with pytest.raises(RuntimeError, match="DDE_BACKEND=pytorch"):
        attach(model)
