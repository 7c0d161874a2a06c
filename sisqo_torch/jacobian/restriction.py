"""J and its preconditioner, cut down to some rows and to the variables that are free."""

from typing import NamedTuple

import torch
from torch import Tensor

from sisqo_torch.jacobian.face import Face
from sisqo_torch.jacobian.products import KeptRows, Matrix
from sisqo_torch.jacobian.subproblem import ScaledSubproblem, Solver
from sisqo_torch.linalg.ridge import Rows, RowSample
from sisqo_torch.linalg.roots import shifted_inverses
from sisqo_torch.linalg.spectral import eigenpairs
from sisqo_torch.linalg.system import Operator
from sisqo_torch.step.parts import Products


class FaceProducts(NamedTuple):
    whole: Products
    face: Face

    def apply(self, v: Tensor) -> Tensor:
        return self.face.gather(self.whole.apply(self.face.free(v)))

    def local_transpose(self, w: Tensor) -> Tensor:
        return self.face.free(self.whole.local_transpose(self.face.spread(w)))


class _FaceRows(NamedTuple):
    """The rows `places` of a sample that has `height` of them."""

    whole: Rows
    places: Tensor
    height: int
    face: Face

    def apply(self, v: Tensor) -> Tensor:
        return self.whole.apply(self.face.free(v))[self.places]

    def local_transpose(self, w: Tensor) -> Tensor:
        return self.face.free(self.whole.local_transpose(w.new_zeros(self.height).index_copy_(0, self.places, w)))

    def columns(self, index: Tensor) -> Tensor:
        return self.whole.columns(index)[self.places]


def restricted(problem: ScaledSubproblem, face: Face) -> tuple[Products, Solver]:
    jacobian, solver = problem.data.jacobian, problem.solver
    products: Products = FaceProducts(jacobian, face)
    if isinstance(jacobian, KeptRows) and solver.gram is not None:
        products, gram = _submatrices(jacobian, solver.gram, face)
        solver = solver._replace(gram=gram)
        if solver.factored:
            return products, solver._replace(inverse=shifted_inverses(gram))
    if solver.sample is not None:
        return products, solver._replace(sample=_sample(problem, solver.sample, face))
    if (inverses := solver.inverse) is None:
        return products, solver

    def block(mu: float) -> Operator:
        inverse = inverses(mu)
        return lambda w: face.gather(inverse(face.spread(w)))

    return products, solver._replace(inverse=block)


def _submatrices(jacobian: KeptRows, gram: Tensor, face: Face) -> tuple[Matrix, Tensor]:
    places, pinned = torch.searchsorted(jacobian.rows, face.index), face.pinned
    rows = jacobian.entries if len(places) == len(gram) else jacobian.entries.index_select(0, places)
    free = face.free(rows)
    if pinned is not None and (pinned.mixing is not None or 2 * len(pinned.index) > rows.shape[1]):
        return Matrix(free), free @ free.T
    gram = gram[places[:, None], places]
    if pinned is not None:
        held = rows.index_select(1, pinned.index)
        gram.addmm_(held, held.T, alpha=-1)
    return Matrix(free), gram


def _sample(problem: ScaledSubproblem, sample: RowSample, face: Face) -> RowSample | None:
    ranks, own = problem.data.ranks, face.sides[sample.chosen] != 0
    marks = sample.gram.new_zeros(len(sample.gram))
    marks[sample.first : sample.first + len(own)] = own
    places = ranks.total(marks).nonzero()[:, 0]
    if not len(places):
        return None
    rows, gram = _FaceRows(sample.rows, places, len(marks), face), sample.gram[places[:, None], places]
    if face.pinned is not None:
        held = rows.columns(face.pinned.index)
        gram.addmm_(held, held.T, alpha=-1)
    spectrum = eigenpairs(gram.to(sample.spectrum.values.dtype))
    chosen = torch.searchsorted(face.index, sample.chosen[own])
    return RowSample(rows, gram, spectrum, chosen, sample.weights[own], ranks.place(len(chosen))[0])
