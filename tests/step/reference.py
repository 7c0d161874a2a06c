"""Algorithm 1 of Curtis, Robinson and Zhou (2024) in dense NumPy. It shares no code with the package.

Krylov iterates come from explicit projections on an orthonormal basis, not from short recurrences.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

# The constants of the paper's experiments.
SIGMA_U = SIGMA_C = KAPPA_V = 0.1
EPSILON_R, EPSILON_U, EPSILON_TAU, EPSILON_XI = 0.9, 1e-8, 0.01, 0.01
KAPPA_U, KAPPA_RHO, KAPPA_R, ETA = 1000.0, 100.0, 100.0, 0.5


def krylov_bases(A, b):
    Q, new = np.empty((len(b), 0)), b
    for _ in b:
        for _ in range(2):
            new = new - Q @ (Q.T @ new)
        Q = np.column_stack([Q, new / norm(new)])
        yield Q
        new = A @ Q[:, -1]


def cg_iterates(A, b):
    return (Q @ np.linalg.solve(Q.T @ A @ Q, Q.T @ b) for Q in krylov_bases(A, b))


def minres_iterates(A, b):
    return (Q @ np.linalg.lstsq(A @ Q, b, rcond=None)[0] for Q in krylov_bases(A, b))


def normal_step(c, J):
    """(5). Returns v and the number of CG iterations."""
    if not c.any():
        return np.zeros(J.shape[1]), 0
    for count, v in enumerate(cg_iterates(J.T @ J, -J.T @ c), 1):
        if norm(J.T @ J @ v + J.T @ c) <= max(0.1 * norm(J.T @ c), 1e-10):
            return v, count
    raise AssertionError("CG did not converge")


def cauchy_decrease(c, J):
    """The bracket on the right of (6), with (7)."""
    alpha = norm(J.T @ c) ** 2 / norm(J @ J.T @ c) ** 2
    return norm(c) - norm(c - alpha * J @ J.T @ c)


def model_reduction(tau, g, c, J, d):
    """(4)."""
    return -tau * g @ d + norm(c) - norm(c + J @ d)


def curvature(H, u):
    return max(u @ H @ u, EPSILON_U * u @ u)


def required_reduction(tau, c, J, H, v, u):
    """The right side of (12)."""
    return SIGMA_U * tau * curvature(H, u) + SIGMA_C * (norm(c) - norm(c + J @ v))


def phi(alpha, beta, K, reduction, c, J, d):
    """(25)."""
    linear = norm(c + alpha * J @ d) - norm(c) + alpha * (norm(c) - norm(c + J @ d))
    return (ETA - 1) * alpha * beta * reduction + linear + K * alpha**2 * (d @ d) / 2


class Iteration(NamedTuple):
    v: np.ndarray
    u: np.ndarray
    delta: np.ndarray
    test: str
    alpha: float
    alpha_min: float
    cg_iterations: int
    minres_iterations: int


@dataclass
class Reference:
    x: np.ndarray
    y: np.ndarray
    H: np.ndarray
    L: float
    Gamma: float
    beta: float = 1.0
    kappa: float = 0.1
    theta: float = 1e4
    tau: float = 0.1
    xi: float = 1.0
    previous: float = np.inf  # the second norm in (13)

    def step(self, g, c, J):
        v, cg_count = normal_step(c, J)
        u, delta, test, minres_count = self._tangential_step(g, c, J, v)
        d = v + u
        if test == "TT2":
            rise = g @ d + curvature(self.H, u)
            trial = np.inf if rise <= 0 else (1 - SIGMA_C / EPSILON_R) * (norm(c) - norm(c + J @ d)) / rise  # (18)
            if self.tau > trial:  # (17)
                self.tau = min((1 - EPSILON_TAU) * self.tau, trial)
        reduction = model_reduction(self.tau, g, c, J, d)
        trial = reduction / (self.tau * d @ d)
        if self.xi > trial:  # (22)
            self.xi = min((1 - EPSILON_XI) * self.xi, trial)
        alpha, alpha_min = self._step_size(reduction, c, J, d)
        self.x, self.y = self.x + alpha * d, self.y + delta
        self.previous = norm(np.concatenate([g + J.T @ self.y, c]))
        return Iteration(v, u, delta, test, alpha, alpha_min, cg_count, minres_count)

    def _tangential_step(self, g, c, J, v):
        H, y, (m, n) = self.H, self.y, J.shape
        top = g + H @ v + J.T @ y
        matrix = np.block([[H, J.T], [J, np.zeros((m, m))]])  # (10)
        for count, z in enumerate(minres_iterates(matrix, -np.concatenate([top, np.zeros(m)])), 1):
            u, delta = z[:n], z[n:]
            rho, r = H @ u + J.T @ delta + top, J @ u  # (11)
            kkt = norm(np.concatenate([g + J.T @ (y + delta), c]))
            useful = u @ H @ u >= EPSILON_U * u @ u and (g + H @ v) @ u + u @ H @ u / 2 <= KAPPA_V * norm(v)
            if not (
                norm(np.concatenate([rho, r]), np.inf) <= max(self.kappa * norm(top, np.inf), 1e-12)  # (42)
                and norm(rho) <= self.kappa * min(kkt, self.previous)  # (13)
                and norm(rho) <= KAPPA_RHO * self.beta  # (14)
                and norm(r) <= KAPPA_R * self.beta
                and (norm(u) <= KAPPA_U * norm(v) or useful)  # (15)
            ):
                continue
            if model_reduction(self.tau, g, c, J, v + u) >= required_reduction(self.tau, c, J, H, v, u):  # (12)
                return u, delta, "TT1", count
            if norm(c) - norm(c + J @ v + r) >= EPSILON_R * (norm(c) - norm(c + J @ v)) > 0:  # (16)
                return u, delta, "TT2", count
        raise AssertionError("no termination test passed")

    def _step_size(self, reduction, c, J, d):
        K, beta = self.tau * self.L + self.Gamma, self.beta
        sufficient = min(2 * (1 - ETA) * beta * reduction / (K * d @ d), 1)  # (21)
        alpha = alpha_min = min(2 * (1 - ETA) * beta * self.xi * self.tau / K, 1)  # (24)
        cap = min(alpha_min + self.theta * beta**2, 1)  # (26)
        if sufficient == 1:
            return cap, alpha_min
        while 1.1 * alpha <= cap and phi(1.1 * alpha, beta, K, reduction, c, J, d) <= 0:
            alpha *= 1.1
        return alpha, alpha_min
