"""The paper's distributed and boundary control problems, after Hintermüller, Ito and Kunisch (2003)."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from benchmarks.paper.problems import discretization
from benchmarks.paper.problems.base import Map, Problem
from benchmarks.paper.problems.discretization import REGULARIZATION, TERMS, Array
from benchmarks.paper.problems.linear_map import LinearMap
from benchmarks.paper.problems.sine import SineSolver

PAPER_GRID = 99


def _subtract_neighbours(out: Tensor, values: Tensor, grid: int, weight: float = 1.0) -> None:
    """Subtract ``weight`` times the four neighbouring ``values`` from each point of ``out``, in place."""
    shape = (*out.shape[:-1], grid, grid)
    out, values = out.view(shape), values.reshape(shape)
    for dim in (-1, -2):
        out.narrow(dim, 1, grid - 1).sub_(values.narrow(dim, 0, grid - 1), alpha=weight)
        out.narrow(dim, 0, grid - 1).sub_(values.narrow(dim, 1, grid - 1), alpha=weight)


class ControlProblem(Problem):
    """A quadratic tracking objective under linear constraints, with one of nine targets drawn per gradient.

    ``hessian`` is the diagonal of H. See ``discretization`` for the variables and their scaling.
    """

    def __init__(
        self, grid: int, coordinates: tuple[Array, Array], controls: int, noise: float, device: torch.device | str
    ) -> None:
        self.grid, self.mesh_width = grid, discretization.mesh_width(grid)
        self.states = np.broadcast(*coordinates).size
        self.hessian = torch.as_tensor(discretization.hessian(grid, self.states, controls), device=device)
        self.start = torch.ones_like(self.hessian)
        sines, cosines = discretization.waves(*coordinates, noise)
        self._sines, self._cosines = torch.as_tensor(sines, device=device), torch.as_tensor(cosines, device=device)

    @abstractmethod
    def _product(self, v: Tensor) -> Tensor:
        """Jv."""

    @abstractmethod
    def _adjoint(self, w: Tensor) -> Tensor:
        """Jᵀw."""

    @abstractmethod
    def _solve_gram(self, w: Tensor) -> Tensor:
        """(JJᵀ)⁻¹w."""

    def constraint(self, x: Tensor) -> Tensor:
        return LinearMap.apply(x, self._product, self._adjoint)

    def objective(self, x: Tensor) -> Tensor:
        state, control = x[..., : self.states], x[..., self.states :] / self.mesh_width
        targets = itertools.product(self._sines, self._cosines)
        misfit = sum(((state - (sine + cosine).flatten()) ** 2).sum(-1) for sine, cosine in targets) / TERMS**2
        return (REGULARIZATION * (control**2).sum(-1) + misfit) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self._gradient(x, self._sines.mean(0), self._cosines.mean(0))

    def draw_gradient(self, generator: torch.Generator) -> Map:
        i, j = torch.randint(TERMS, (2,), generator=generator).tolist()
        return lambda x: self._gradient(x, self._sines[i], self._cosines[j])

    def _gradient(self, x: Tensor, sine: Tensor, cosine: Tensor) -> Tensor:
        gradient = self.hessian * x.detach()
        gradient[..., : self.states].sub_((sine + cosine).flatten())
        return gradient

    def stationarity(self, x: Tensor) -> float:
        gradient = self.gradient(x)
        return gradient.sub_(self._adjoint(self._solve_gram(self._product(gradient)))).abs_().max().item()


class DistributedControl(ControlProblem):
    """-Δw = z inside the square and w = 0 on its boundary, so J = [A, -I/h] for the discrete -Δ, A."""

    name = "distributed"

    def __init__(self, grid: int = PAPER_GRID, noise: float = 0.0, device: torch.device | str = "cpu") -> None:
        axis = discretization.axis(grid)
        super().__init__(grid, (axis[:, None], axis[None, :]), grid**2, noise, device)
        self._diagonals = self.start.new_tensor([[4 / self.mesh_width**2], [-1 / self.mesh_width]])

    def preconditioner(self) -> Map:
        """w ↦ (J H⁻¹ Jᵀ)⁻¹ w, for SISQO's ``preconditioner`` argument. J H⁻¹ Jᵀ is A² + I/λ."""
        return SineSolver(self.grid, 1 / REGULARIZATION, self.start.device)

    def _product(self, v: Tensor) -> Tensor:
        state, control = v.chunk(2, -1)
        out = (4 / self.mesh_width**2 * state).sub_(control, alpha=1 / self.mesh_width)
        _subtract_neighbours(out, state, self.grid, self.mesh_width**-2)
        return out

    def _adjoint(self, w: Tensor) -> Tensor:
        out = w.unsqueeze(-2) * self._diagonals
        _subtract_neighbours(out.select(-2, 0), w, self.grid, self.mesh_width**-2)
        return out.reshape(*w.shape[:-1], -1)

    def _solve_gram(self, w: Tensor) -> Tensor:
        return SineSolver(self.grid, self.mesh_width**-2, w.device)(w)


class BoundaryControl(ControlProblem):
    """-Δw + w = 0 inside the square and ∂w/∂normal = z on its sides.

    The corners enter no equation and are left out. J = D [B, -(0, I)ᵀ], with D diagonal and B symmetric.
    """

    name = "boundary"

    def __init__(self, grid: int = PAPER_GRID, noise: float = 0.0, device: torch.device | str = "cpu") -> None:
        axis, zeros, ones = discretization.axis(grid), np.zeros(grid), np.ones(grid)
        first = np.concatenate([np.repeat(axis, grid), zeros, ones, axis, axis])
        second = np.concatenate([np.tile(axis, grid), axis, axis, zeros, ones])
        super().__init__(grid, (first, second), 4 * grid, noise, device)
        self._rim = torch.as_tensor(discretization.rim(grid), device=device)
        self._row_scale = self.start.new_tensor(
            np.repeat([self.mesh_width**-2, 1 / self.mesh_width], [grid**2, 4 * grid])
        )

    def _state_rows(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Bw, as its interior rows and its boundary rows."""
        interior, sides = w[..., : self.grid**2], w[..., self.grid**2 : self.states]
        inner = ((4 + self.mesh_width**2) * interior).index_add_(-1, self._rim, sides, alpha=-1)
        _subtract_neighbours(inner, interior, self.grid)
        return inner, sides - interior.index_select(-1, self._rim)

    def _product(self, v: Tensor) -> Tensor:
        inner, outer = self._state_rows(v)
        return torch.cat([inner, outer - v[..., self.states :]], -1).mul_(self._row_scale)

    def _adjoint(self, w: Tensor) -> Tensor:
        w = w * self._row_scale
        return torch.cat([*self._state_rows(w), -w[..., self.grid**2 :]], -1)

    @cached_property
    def _factorized_gram(self) -> Callable[[Array], Array]:
        jacobian = discretization.boundary_jacobian(self.grid)
        return scipy.sparse.linalg.splu((jacobian @ jacobian.T).tocsc()).solve

    def _solve_gram(self, w: Tensor) -> Tensor:
        return torch.as_tensor(self._factorized_gram(w.cpu().numpy()), device=w.device)


CONTROL: dict[str, Callable[[int, float, str], ControlProblem]] = {
    "distributed": DistributedControl,
    "boundary": BoundaryControl,
}
