"""CUTEst (Gould, Orban and Toint, 2015) as S2MPJ (Gratton and Toint, 2025) states it, by way of optiprofiler."""

import numpy as np
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load, s2mpj_select


def hock_schittkowski() -> list[str]:
    """Every problem of that collection that has an inequality or a bound."""
    names = [name for name in s2mpj_select({"maxdim": 20}) if name[:2] == "HS" and name[2:].isdigit()]
    return sorted((name for name in names if Problem(name).is_limited), key=lambda name: int(name[2:]))


class Problem:
    """Minimize `source.fun` subject to `lower` ≤ `values` ≤ 0 and the source's bounds."""

    def __init__(self, name: str) -> None:
        self.source = p = s2mpj_load(name)
        inequalities, equalities = p.m_linear_ub + p.m_nonlinear_ub, p.m_linear_eq + p.m_nonlinear_eq
        self.lower = np.concatenate([np.full(inequalities, -np.inf), np.zeros(equalities)])
        self.is_limited = bool(inequalities or np.isfinite([p.xl, p.xu]).any())

    def values(self, x: np.ndarray) -> np.ndarray:
        p = self.source
        return np.concatenate([p.aub @ x - p.bub, p.cub(x), p.aeq @ x - p.beq, p.ceq(x)])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        p = self.source
        return np.vstack([np.reshape(block, (-1, p.n)) for block in (p.aub, p.jcub(x), p.aeq, p.jceq(x))])

    def hessian(self, x: np.ndarray, weight: float, y: np.ndarray) -> np.ndarray:
        """Of the Lagrangian."""
        p, flat = self.source, np.zeros((len(x), len(x)))
        rows = [*p.m_linear_ub * [flat], *p.hcub(x), *p.m_linear_eq * [flat], *p.hceq(x)]
        return weight * p.hess(x) + sum(factor * row for factor, row in zip(y, rows, strict=True))

    def violation(self, x: np.ndarray) -> float:
        values = self.values(x)
        return np.concatenate([[0], values, self.lower - values, self.source.xl - x, x - self.source.xu]).max()
