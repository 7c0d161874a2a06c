"""The spectral preconditioners against dense formulas."""

import pytest
import torch

from sisqo_torch.linalg.cg import cg
from sisqo_torch.linalg.gram import Gram
from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.spectral import Spectrum, eigenpairs, leading_eigenpairs
from sisqo_torch.linalg.system import Checks, OperatorSystem, ResidualBelow, Status
from tests.linalg.matrices import relative_error, with_eigenvalues


def rebuilt(spectrum):
    return spectrum.vectors.T * spectrum.values @ spectrum.vectors


def matrix_of(operator, size, like):
    return torch.stack([operator(column) for column in torch.eye(size, **like)]).cpu().double()


def rounding(like):
    return 1e3 * torch.finfo(like["dtype"]).eps


@pytest.mark.parametrize("damping", [0.0, 0.5])
def test_the_inverse_serves_any_damping(damping, like):
    gram = with_eigenvalues(torch.linspace(1, 9, 8))
    inverse = matrix_of(Gram.of(gram.to(**like)).inverse(damping), 8, like)
    assert relative_error(inverse, (gram + damping * torch.eye(8)).inverse()) < rounding(like)


@pytest.mark.parametrize("rank", [0, 3])
def test_the_eigenvalues_of_a_singular_matrix_are_positive(rank, like):
    factor = torch.randn(8, rank, **like)
    spectrum = eigenpairs(factor @ factor.T)
    assert (spectrum.values > 0).all() and (spectrum.values.diff() >= 0).all()
    assert spectrum.deflation(0.0)(torch.ones(8, **like)).isfinite().all()
    torch.testing.assert_close(rebuilt(spectrum), factor @ factor.T, rtol=0, atol=rounding(like))


def test_deflation_levels_the_known_eigenvalues_and_leaves_the_rest(like):
    gram = with_eigenvalues(torch.tensor([1.0, 2.0, 3.0, 4.0, 20.0, 50.0]))
    whole = eigenpairs(gram.to(**like))
    deflation = matrix_of(Spectrum(whole.vectors[3:], whole.values[3:]).deflation(0.5), 6, like)
    values = torch.linalg.eigvalsh(deflation @ (gram + 0.5 * torch.eye(6)))
    assert relative_error(values, torch.tensor([1.5, 2.5, 3.5, 4.5, 4.5, 4.5])) < rounding(like)


def test_deflation_stays_positive_definite_over_a_huge_range(like):
    vectors = torch.linalg.qr(torch.randn(12, 4, dtype=torch.float64)).Q.T.to(**like)
    deflation = Spectrum(vectors, torch.tensor([1e-10, 1.0, 1e10, 1e20], **like)).deflation(0.0)
    assert torch.linalg.eigvalsh(matrix_of(deflation, 12, like))[0] > 0


@pytest.mark.parametrize("shape", [(20, 8), (8, 20), (600, 5)])
def test_the_leading_eigenpairs_are_those_of_the_singular_value_decomposition(shape, like):
    matrix = torch.randn(shape, dtype=torch.float64)
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    found = leading_eigenpairs(matrix.to(**like), 3)
    assert relative_error(rebuilt(found), left[:, :3] * values[:3] ** 2 @ left[:, :3].T) < rounding(like)


@pytest.mark.parametrize("rank", [0, 3])
def test_more_eigenpairs_than_the_rank_still_give_a_valid_preconditioner(rank, like):
    spectrum = leading_eigenpairs(torch.randn(20, rank, **like) @ torch.randn(rank, 8, **like), 6)
    assert torch.linalg.eigvalsh(matrix_of(spectrum.deflation(1e-3), 20, like))[0] > 0


@pytest.mark.parametrize("solver", [cg, minres])
def test_a_sketch_cuts_the_iterations_on_a_decaying_spectrum(solver, like):
    root, damping = with_eigenvalues(0.6 ** torch.arange(0, 30, 0.5)).to(**like), 1e-4
    gram = root @ root
    system, rhs = OperatorSystem(lambda w: gram @ w + damping * w), torch.randn(60, **like)
    preconditioner = leading_eigenpairs(root @ torch.randn(60, 72, **like) / 72**0.5, 24).deflation(damping)
    plain, fast = (
        solver(system, rhs, ResidualBelow(1e-3 * rhs.norm().item()), checks=Checks(500), preconditioner=choice)
        for choice in (None, preconditioner)
    )
    assert plain.status is fast.status is Status.CONVERGED
    assert 3 * fast.iterations <= plain.iterations
    assert relative_error(system.apply(fast.x)[0], rhs) < 5e-3
