"""What a step costs in Jacobian products and in memory."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sisqo_torch import SISQO, Options
from sisqo_torch.step import termination
from sisqo_torch.step.normal import normal_step
from sisqo_torch.step.tangential import tangential_step
from tests.step.problems import Quadratic, subproblem


class Counted:
    def __init__(self, jacobian):
        self.jacobian, self.products = jacobian, 0

    def apply(self, v):
        self.products += 1
        return self.jacobian.apply(v)

    def local_transpose(self, w):
        self.products += 1
        return self.jacobian.local_transpose(w)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.entries = max([self.entries, *(t.numel() for t in tree_leaves(result) if isinstance(t, torch.Tensor))])
        return result


@pytest.mark.parametrize(("fast_solves", "fixed"), [(False, 0), (True, 2)])
@pytest.mark.parametrize("mu", [0.0, 0.01])
def test_the_termination_tests_cost_no_jacobian_product(fast_solves, fixed, mu, device64):
    """Each iteration applies J and Jᵀ once. The reduced system adds one product to set up and one to recover u."""
    data, options = Quadratic(0, n=20, m=8), Options(kappa=1e-6)
    problem = subproblem(device64, data.A, data.b, data.q, data.b, mu=mu, reduces=fast_solves)
    normal, counted = normal_step(problem, options), Counted(problem.data.jacobian)
    problem = problem._replace(data=problem.data._replace(jacobian=counted))
    direction = tangential_step(problem, normal, termination.Tests(0.1, 1.0, 1e9, options))
    assert direction.test is not None and direction.iterations > 4
    assert counted.products == 2 * direction.iterations + fixed


def test_a_step_spends_a_fixed_number_of_products_outside_the_solvers(device64):
    problem, spent = Quadratic(0, n=20, m=8), {}
    for kappa in (0.5, 1e-8):
        x = torch.tensor(problem.start, device=device64, requires_grad=True)
        x.grad = x.new_tensor(problem.q)
        optimizer = SISQO([x], problem.constraint(x), jacobian_lipschitz=1.0, options=Options.paper(kappa=kappa))
        optimizer.step()
        iterations = optimizer.report.cg_iterations + optimizer.report.minres_iterations
        spent[iterations] = optimizer.report.jacobian_products - 2 * iterations
    few, many = spent.values()
    assert 0 <= few == many <= 4


@pytest.mark.parametrize(
    ("settings", "forms_it"),
    [({"options": Options.paper()}, False), ({"jacobian": "matrix_free"}, False), ({"jacobian": "dense"}, True)],
    ids=["paper", "matrix_free", "dense"],
)
def test_the_matrix_free_route_never_forms_the_jacobian(settings, forms_it, device):
    n, m = 200, 100
    x = torch.randn(n, device=device, requires_grad=True)
    optimizer = SISQO([x], lambda: x[:m] + x[m:].tanh() - 1, **settings)
    with LargestTensor() as largest:
        for _ in range(2):
            x.grad = x.detach().clone()
            optimizer.step()
    assert optimizer.report.jacobian == ("dense" if forms_it else "matrix_free")
    assert largest.entries >= m * n if forms_it else n <= largest.entries <= 4 * (n + m)
