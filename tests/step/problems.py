"""Small random problems, with their derivatives in closed form."""

import numpy as np
import torch

from sisqo_torch.jacobian.products import Matrix
from sisqo_torch.linalg.system import Checks
from sisqo_torch.qp.subproblem import ScaledSubproblem, Solver
from sisqo_torch.ranks import ALONE
from sisqo_torch.step import parts


def array(tensor):
    return tensor.detach().cpu().double().numpy().copy()


def positive_definite(rng, n, least=0.5, most=2.0):
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return basis * np.linspace(least, most, n) @ basis.T


class Quadratic:
    """Minimize ½xᵀQx + qᵀx subject to Ax + ½(Bx)² = b. `L` and `Gamma` are true Lipschitz constants."""

    def __init__(self, seed, n=8, m=3, bend=0.4):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.m = n, m
        self.Q, self.q = positive_definite(rng, n), rng.normal(size=n)
        self.A, self.B = rng.normal(size=(2, m, n)) / n**0.5 * np.array([1.5, bend])[:, None, None]
        self.b, self.start = rng.normal(size=m), rng.normal(size=n)
        self.L, self.Gamma = 2.0, float(np.linalg.norm(self.B, 2) ** 2)

    def f(self, x):
        return x @ self.Q @ x / 2 + self.q @ x

    def g(self, x, noise=0.0):
        return self.Q @ x + self.q + noise * self.rng.normal(size=self.n)

    def c(self, x):
        return self.A @ x + (self.B @ x) ** 2 / 2 - self.b

    def J(self, x):
        return self.A + (self.B @ x)[:, None] * self.B

    def constraint(self, *pieces):
        """c as a function of no arguments, over the tensors that make up x."""
        A, B, b = (pieces[0].new_tensor(item) for item in (self.A, self.B, self.b))

        def c():
            x = torch.cat(pieces)
            return A @ x + (B @ x) ** 2 / 2 - b

        return c


def subproblem(device, J, c, g, y, *, H=None, t=1.0, mu=0.0, gram_inverse=None, limit=200, reduces=False):
    """The subproblem of NumPy data. `gram_inverse` is a matrix."""

    def tensor(values):
        return None if values is None else torch.as_tensor(values, device=device)

    H, inverse = tensor(H), tensor(gram_inverse)
    hessian = parts.Hessian(t, None if H is None else H.mv)
    data = parts.Quadratic(
        Matrix(tensor(J)), hessian, tensor(c), float(np.linalg.norm(c)), tensor(g + J.T @ y), tensor(y), ALONE
    )
    solver = Solver(Checks(limit), Checks(limit), 0.1, reduces, inverse=None if inverse is None else inverse.mv)
    return ScaledSubproblem(data, solver, mu)
