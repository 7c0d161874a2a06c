"""Two real processes, joined by gloo on the loopback interface, against one process."""

import pytest
import torch
import torch.distributed as dist

from sisqo_torch import SISQOAdam
from tests.optim.two_ranks import (
    ANY_ORDER,
    FAULTS,
    LIMITED,
    MISMATCHES,
    MODES,
    SHARES,
    SQUARES,
    TRAININGS,
    least_squares,
    limited,
    sketched,
    train,
)
from tests.support import Regression, assert_identical, run_on_two_ranks

pytestmark = [
    pytest.mark.skipif(not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo"),
    pytest.mark.xdist_group("two_ranks"),
]


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    """A function from a scenario to what each rank saw in it."""
    results = run_on_two_ranks("tests.optim.two_ranks", tmp_path_factory.mktemp("ranks"), timeout=300)
    return lambda *scenario: [result[scenario] for result in results]


@pytest.mark.parametrize(("setting", "kind", "shards"), TRAININGS)
def test_ranks_stay_identical_and_match_one_process(setting, kind, shards, seen):
    (first, second), alone = seen("train", setting, kind, shards), train(None, setting, kind, shards)
    for key in ("values", "restored"):
        assert torch.equal(first[key], second[key])
        torch.testing.assert_close(first[key], alone[key], rtol=1e-7, atol=1e-8)
    torch.testing.assert_close(
        torch.cat([first["y"], second["y"]]) if shards else second["y"], alone["y"], rtol=1e-5, atol=1e-7
    )
    assert first["violation"] == second["violation"] == pytest.approx(alone["violation"])
    assert first["converged"] and second["converged"]


@pytest.mark.parametrize(("counts", "budget", "shards"), SQUARES)
def test_residuals_spread_over_ranks_act_as_one_batch(counts, budget, shards, seen):
    (first, second), alone = seen("least_squares", counts, budget, shards), least_squares(None, counts, budget, shards)
    assert torch.equal(first["values"], second["values"]) and torch.equal(first["losses"], second["losses"])
    if budget == 2**28:
        torch.testing.assert_close(first["values"], alone["values"], rtol=1e-6, atol=1e-7)
    else:  # the ranks draw another sample of rows
        assert first["losses"][0] == pytest.approx(alone["losses"][0]) and first["losses"][-1] < first["losses"][0] / 3
    assert "failed on rank 1" in first["message"] and "ZeroDivisionError" in second["message"]


def test_collocation_and_covariance_pool_the_ranks(seen):
    first, second = seen("collocated")
    assert torch.equal(first["line"], second["line"]) and first["line"].tolist() == pytest.approx([-1 / 6, 1], abs=0.02)
    basis = torch.linalg.vander(torch.linspace(0, 1, 12, dtype=torch.float64), N=2)
    for each in (first, second):
        torch.testing.assert_close(each["covariance"], (basis.T @ basis).inverse())


@pytest.mark.parametrize(("method", "shards"), LIMITED)
def test_limits_and_bounds_over_ranks_do_as_well_as_in_one_process(method, shards, seen):
    (first, second), alone = seen("limited", method, shards), limited(None, method, shards)
    assert torch.equal(first["values"], second["values"]) and first["converged"] and second["converged"]
    assert -1e-3 < first["excess"] <= 1e-9 and first["loss"] == pytest.approx(alone["loss"], rel=0.05)


@pytest.mark.parametrize("mode", MODES)
def test_an_expectation_is_pooled_over_the_ranks_by_their_batches_sizes(mode, seen):
    first, second = seen("expected", mode)
    assert first["values"] == second["values"] == pytest.approx([2.5, 1], abs=0.02)
    assert first["report"] == second["report"]
    assert first["y"] * (2 if mode == "sharded" else 1) == pytest.approx(-1.5, abs=0.5)
    assert "failed on rank 1" in first["message"] and "ZeroDivisionError" in second["message"]


@pytest.mark.parametrize("shards", [None, "uneven", "last empty"])
def test_resuming_is_exact(shards, seen):
    first, second = seen("resume", shards)
    assert torch.equal(first["resumed"], first["straight"]) and torch.equal(second["resumed"], first["straight"])
    assert ("saved (0, 2), here (1, 2)" if shards else "no error") in second["first rank's state"]


@pytest.mark.parametrize("what", MISMATCHES)
def test_ranks_that_differ_by_mistake_both_raise(what, seen):
    subject = what if what in ("parameters", "gradients") else "constraints"
    assert all(f"ValueError: The {subject} differ between ranks" in message for message in seen("mismatch", what))


def test_ranks_that_differ_by_rounding_stay_identical(seen):
    assert torch.equal(*seen("rounding"))


@pytest.mark.parametrize(("method", "jacobian"), ANY_ORDER)
def test_ranks_that_add_in_their_own_orders_hold_the_same_limits(method, jacobian, seen):
    first, second = seen("any_order", method, jacobian)
    assert_identical(first, second)
    assert first["sides"].any() and first["converged"] and not first["changes"]


def test_a_rank_looks_for_the_worst_row_among_all_the_rows_and_no_others(seen):
    assert seen("worst_row", "replicated") == [[1, 0], [1, 0]]
    assert seen("worst_row", "sharded") == [[1, 1], [1, 0]]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_on_one_rank_raises_on_both_and_training_goes_on(name, mode, seen):
    healthy, faulty = seen("fault", mode, name)
    assert ("not finite" if name.startswith("NaN") else "ZeroDivisionError: planted") in faulty["message"]
    assert "failed on rank 1" in healthy["message"] or (name.startswith("NaN") and "not finite" in healthy["message"])
    for result in (healthy, faulty):
        assert_identical(*result["states"])
    before, after, later = faulty["values"]
    assert torch.equal(after, before) and not torch.equal(later, before)
    assert_identical(healthy["values"], faulty["values"])


@pytest.mark.parametrize(("mode", "reductions", "long"), [("replicated", 0, 0), ("sharded", 2, 1)])
def test_collectives_per_iteration(mode, reductions, long, seen):
    counts = seen("collectives", mode)[0]
    extra = {name: counts[8][name] - counts[4][name] for name in counts[4]}
    assert extra == {"iterations": 8, "all_gather": 8, "all_reduce": 8 * reductions, "long": 8 * long, "broadcast": 0}


def test_the_nystrom_preconditioner_works_across_shards(seen):
    (first, second), alone = seen("sketched", "uneven"), sketched(None, None)
    assert first["preconditioner"] == "nystrom" and torch.equal(first["values"], second["values"])
    torch.testing.assert_close(first["values"], alone["values"], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shares", SHARES)
def test_sampled_rows_work_across_shards(shares, seen):
    first, second = seen("sampled", shares)
    assert first["route"] == "sampled_rows" and torch.equal(first["values"], second["values"])
    assert first["violation"] < 2e-3


def test_both_ranks_notice_a_redraw_on_one(seen):
    first, second = seen("redrawn")
    assert first["seen"] and second["seen"] and torch.equal(first["values"], second["values"])


def test_an_error_in_one_ranks_closure_raises_on_both(seen):
    healthy, faulty = seen("failing_closure")
    assert "failed on rank 1" in healthy["message"] and "ZeroDivisionError" in faulty["message"]
    before, after, later = healthy["values"]
    assert torch.equal(after, before) and not torch.equal(later, before) and torch.equal(later, faulty["values"][2])


def test_zero_redundancy_is_refused_by_name(seen):
    assert all("ValueError" in message and "ZeroRedundancyOptimizer" in message for message in seen("zero_redundancy"))


def test_a_ddp_module_does_not_communicate_inside_a_constraint(seen):
    first, second = seen("uneven_calls")
    assert torch.equal(first["values"], second["values"]) and first["batches"] == second["batches"] == 3


@pytest.mark.parametrize("how", ["off", "group"])
def test_ranks_may_train_separate_models(how, seen):
    for rank, values in enumerate(seen("apart", how)):
        problem = Regression("cpu", torch.float64, seed=rank)
        torch.testing.assert_close(values, problem.train(problem.optimizer(SISQOAdam), 2))


@pytest.mark.parametrize("how", ["fully_shard", "flat", "original"])
def test_fsdp_and_dtensor_parameters_are_refused(how, seen):
    assert all("FSDP and DTensor parameters are not supported" in message for message in seen("split_parameters", how))


def test_a_dense_jacobian_cannot_be_sharded():
    with pytest.raises(ValueError, match="'dense' needs all the rows"):
        Regression("cpu").optimizer(SISQOAdam, jacobian="dense", distributed="sharded")
