"""CG and MINRES against dense solves."""

import itertools
import math

import pytest
import torch

from sisqo_torch.linalg.cg import cg
from sisqo_torch.linalg.minres import minres
from sisqo_torch.linalg.system import Checks, OperatorSystem, ResidualBelow, Status
from tests.linalg.matrices import relative_error, saddle, with_eigenvalues
from tests.step.reference import cg_iterates, minres_iterates

N = 16
DEFINITE = {
    "identity": lambda: torch.eye(N, dtype=torch.float64),
    "diagonal": lambda: torch.linspace(1, 20, N).double().diag(),
    "dense": lambda: with_eigenvalues(torch.logspace(0, 1.5, N)),
    "clustered": lambda: with_eigenvalues(torch.tensor([1.0, 5.0]).repeat(N // 2)),
}
INDEFINITE = {
    "negative": lambda: -with_eigenvalues(torch.linspace(1, 10, N)),
    "mixed": lambda: with_eigenvalues(torch.linspace(1, 5, N) * torch.tensor([1, -1]).repeat(N // 2)),
    "saddle": lambda: saddle(N - 4, 4),
}
PAIRS = [*itertools.product([cg, minres], DEFINITE), *itertools.product([minres], INDEFINITE)]
both = pytest.mark.parametrize("solver", [cg, minres])
sparse_checks = pytest.mark.parametrize("check_every", [1, 5])


def solve(solver, matrix, rhs, tolerance, max_iterations=200, check_every=1, **settings):
    stop = ResidualBelow(tolerance * rhs.norm().item())
    return solver(
        OperatorSystem(matrix.mv), rhs, stop, checks=Checks(max_iterations, check_every, check_every), **settings
    )


def tight(like):
    return 100 * torch.finfo(like["dtype"]).eps


@pytest.mark.parametrize(("solver", "name"), PAIRS)
@pytest.mark.parametrize("preconditioned", [False, True])
@sparse_checks
def test_against_a_dense_solve(solver, name, preconditioned, check_every, like):
    wide, rhs = (DEFINITE | INDEFINITE)[name](), torch.randn(N, **like)
    matrix, given = wide.to(**like), rhs.clone()
    preconditioner = with_eigenvalues(torch.linspace(0.5, 2, N)).to(**like).mv if preconditioned else None
    solution = solve(solver, matrix, rhs, tight(like), preconditioner=preconditioner, check_every=check_every)
    assert solution.status is Status.CONVERGED
    assert solution.iterations % check_every == 0
    assert (solution.x.dtype, solution.x.device) == (rhs.dtype, rhs.device)
    expected = torch.linalg.solve(wide, rhs.cpu().double())
    assert relative_error(solution.x, expected) <= 2 * torch.linalg.cond(wide) * tight(like)
    assert torch.equal(rhs, given)


@pytest.mark.parametrize(
    ("solver", "iterates", "name"), [(cg, cg_iterates, "dense"), (minres, minres_iterates, "saddle")]
)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_each_iterate_is_the_best_of_its_krylov_space(solver, iterates, name, preconditioned):
    matrix, rhs = (DEFINITE | INDEFINITE)[name](), torch.randn(N, dtype=torch.float64)
    root = with_eigenvalues(torch.linspace(0.7, 1.4, N)) if preconditioned else DEFINITE["identity"]()
    preconditioner = (root @ root).mv if preconditioned else None
    for count, z in zip(range(1, 9), iterates((root @ matrix @ root).numpy(), (root @ rhs).numpy()), strict=False):
        solution = solve(solver, matrix, rhs, 0.0, count, preconditioner=preconditioner, check_every=3)
        assert (solution.status, solution.iterations) == (Status.ITERATION_LIMIT, count)
        assert relative_error(solution.x, root @ torch.from_numpy(z)) < 1e-9


@both
def test_the_recurred_residual_is_the_true_one_on_random_systems(solver, like):
    for seed in range(30):
        torch.manual_seed(seed)
        n, scale = 2 + seed, 10.0 ** (seed % 7 - 3)
        signs = torch.randn(n).sign() if solver is minres else 1
        matrix = with_eigenvalues(scale * signs * (1 + 9 * torch.rand(n))).to(**like)
        rhs = torch.randn(n, **like) * 10.0 ** (seed % 5 - 2)
        preconditioner = (10.0 ** (seed % 3 - 1) * (0.5 + torch.rand(n, **like))).mul if seed % 2 else None
        solution = solve(solver, matrix, rhs, 0.0, 1 + seed * 7 % 40, preconditioner=preconditioner)
        assert solution.status in (Status.ITERATION_LIMIT, Status.EXHAUSTED, Status.CONVERGED)
        assert (rhs - matrix @ solution.x - solution.residual).norm() <= tight(like) * rhs.norm()


@both
def test_it_stops_at_the_first_iterate_that_meets_the_rule(solver, like):
    matrix, rhs = DEFINITE["dense"]().to(**like), torch.randn(N, **like)
    solution = solve(solver, matrix, rhs, 1e-2)
    earlier = solve(solver, matrix, rhs, 0.0, solution.iterations - 1)
    assert solution.residual.norm() <= 1e-2 * rhs.norm() < earlier.residual.norm()


@both
def test_an_exact_preconditioner_needs_one_iteration(solver, like):
    wide = DEFINITE["dense"]()
    inverse = wide.inverse().to(**like)
    solution = solve(solver, wide.to(**like), torch.randn(N, **like), 1e-4, preconditioner=inverse.mv)
    assert (solution.status, solution.iterations) == (Status.CONVERGED, 1)


@both
def test_operators_may_return_their_argument(solver, like):
    rhs = torch.randn(N, **like)
    given = rhs.clone()
    solution = solver(
        OperatorSystem(lambda v: v), rhs, ResidualBelow(1e-4), checks=Checks(5), preconditioner=lambda v: v
    )
    torch.testing.assert_close(solution.x, given)
    assert torch.equal(rhs, given)


@both
@sparse_checks
def test_an_unreachable_rule_ends_early_with_the_solution(solver, check_every, like):
    wide, rhs = DEFINITE["dense"](), torch.randn(N, **like)
    solution = solve(solver, wide.to(**like), rhs, 0.0, 1000, check_every=check_every)
    assert solution.status is Status.EXHAUSTED
    assert solution.iterations <= 4 * N
    assert relative_error(solution.x, torch.linalg.solve(wide, rhs.cpu().double())) < tight(like)


@both
@sparse_checks
@pytest.mark.parametrize("size", [0, 3], ids=["empty", "zero"])
def test_nothing_to_solve(solver, check_every, size, like):
    rhs = torch.zeros(size, **like)
    solution = solve(solver, torch.eye(size, **like), rhs, 0.1, check_every=check_every)
    assert solution.status is Status.CONVERGED
    assert torch.equal(solution.x, rhs) and torch.equal(solution.residual, rhs)


@both
@sparse_checks
@pytest.mark.parametrize("weight", [None, 1e-6])
def test_a_right_hand_side_whose_square_underflows_is_no_error(solver, check_every, weight, like):
    matrix, preconditioner = DEFINITE["dense"]().to(**like), weight and (lambda w: weight * w)
    for power in (0.4, 0.45, 0.5, 0.53, 0.56, 0.6, 0.75, 1.0):
        rhs = torch.randn(N, **like) * torch.finfo(like["dtype"]).tiny ** power
        solution = solve(solver, matrix, rhs, 0.1, preconditioner=preconditioner, check_every=check_every)
        assert solution.status not in (Status.NOT_FINITE, Status.INDEFINITE_PRECONDITIONER)
        assert solution.x.abs().max() <= 10 * rhs.abs().max()


@both
@sparse_checks
def test_a_singular_consistent_system_gets_its_shortest_solution(solver, check_every, like):
    wide = with_eigenvalues(torch.tensor([0.0, 0.0, 0.0, 1.0, 2.0, 3.0]))
    shortest = wide @ torch.randn(6, dtype=torch.float64)
    solution = solve(solver, wide.to(**like), (wide @ shortest).to(**like), tight(like), check_every=check_every)
    assert solution.status is Status.CONVERGED
    assert relative_error(solution.x, shortest) < 10 * tight(like)


@both
@sparse_checks
def test_the_zero_operator_breaks_down(solver, check_every, like):
    rhs = torch.randn(4, **like)
    solution = solve(solver, torch.zeros(4, 4, **like), rhs, 0.1, check_every=check_every)
    assert solution.status is Status.BREAKDOWN
    assert not solution.x.any() and torch.equal(solution.residual, rhs)


@sparse_checks
def test_minres_stops_at_the_least_squares_residual_of_an_inconsistent_system(check_every, like):
    matrix, rhs = torch.tensor([0.0, 1.0, -2.0, 3.0], **like).diag(), torch.ones(4, **like)
    solution = solve(minres, matrix, rhs, 1e-3, check_every=check_every)
    assert solution.status is Status.BREAKDOWN
    torch.testing.assert_close(rhs - matrix @ solution.x, torch.eye(4, **like)[0])


@sparse_checks
@pytest.mark.parametrize("diagonal", [[-1.0, -2.0, -3.0], [1.0, 4.0, -1.0]], ids=["negative", "indefinite"])
def test_cg_stops_before_a_direction_without_curvature(diagonal, check_every, like):
    matrix, rhs = torch.tensor(diagonal, **like).diag(), torch.ones(3, **like)
    solution = solve(cg, matrix, rhs, 1e-3, check_every=check_every)
    assert solution.status is Status.BREAKDOWN
    torch.testing.assert_close(solution.residual, rhs - matrix @ solution.x)
    torch.testing.assert_close(solution.x, solve(cg, matrix, rhs, 1e-3).x)


@both
@sparse_checks
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("where", ["operator", "preconditioner", "rhs"])
def test_numbers_that_are_not_finite_are_reported(solver, check_every, bad, where, like):
    parts = {name: torch.linspace(1, 2, 4, **like) for name in ("operator", "preconditioner", "rhs")}
    parts[where][1] = bad
    settings = {"checks": Checks(50, check_every, check_every), "preconditioner": parts["preconditioner"].mul}
    solution = solver(OperatorSystem(parts["operator"].mul), parts["rhs"], ResidualBelow(1e-3), **settings)
    assert (solution.status, solution.iterations) == (Status.NOT_FINITE, check_every)


@both
@sparse_checks
@pytest.mark.parametrize("weights", [[-1.0] * 4, [0.0] * 4, [1.0, 1.0, 1.0, -1.0]], ids=["negative", "zero", "mixed"])
def test_a_preconditioner_that_is_not_positive_definite_is_reported(solver, check_every, weights, like):
    matrix, preconditioner = torch.linspace(1, 4, 4, **like).diag(), torch.tensor(weights, **like).mul
    solution = solve(
        solver, matrix, torch.ones(4, **like), 1e-4, preconditioner=preconditioner, check_every=check_every
    )
    assert solution.status is Status.INDEFINITE_PRECONDITIONER
