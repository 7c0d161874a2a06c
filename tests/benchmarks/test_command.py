"""`make benchmarks`: its cache, its search for the peers' settings, and its writing of the manual."""

import math

import pytest

from benchmarks import __main__ as command
from benchmarks import tuning
from benchmarks.jobs import Jobs, cache_for
from benchmarks.tables import publish, spread
from benchmarks.training import contests
from benchmarks.training.methods import METHODS
from benchmarks.training.tasks import TASKS
from benchmarks.tuning import Axis

CALLS = []


def square(x):
    CALLS.append(x)
    if x == 3 and CALLS.count(3) == 1:
        raise KeyboardInterrupt
    return x * x


def test_an_interrupted_command_goes_on_where_it_stopped(tmp_path):
    calls = [(1,), (2,), (3,), (2,)]
    with pytest.raises(KeyboardInterrupt):
        Jobs(tmp_path, 1).run(square, calls)
    assert Jobs(tmp_path, 1).run(square, calls) == {(1,): 1, (2,): 4, (3,): 9}
    assert CALLS == [1, 2, 3, 3]


def test_a_change_to_the_library_starts_another_cache(tmp_path):
    (source := tmp_path / "step.py").write_text("a = 1")
    before = cache_for(tmp_path)
    assert cache_for(tmp_path) == before
    source.write_text("a = 2")
    assert cache_for(tmp_path) != before


def test_the_search_finds_the_least_of_a_separable_score_in_either_direction():
    def score(setting):
        return sum(math.log(value / best) ** 2 for (_, value), best in zip(setting, (800, 0.011, 5), strict=True))

    axes = {"a": Axis(1, 10), "b": Axis(1, 10), "c": Axis(5, 2)}
    assert tuning.search(axes, score) == (("a", 1000), ("b", 0.01), ("c", 5))


def test_the_other_start_gets_the_search_past_a_plateau():
    def score(setting):
        return min(max(value for _, value in setting), 1)

    assert tuning.search(dict.fromkeys("ab", Axis(100, 10, 0.1)), score) == (("a", 0.1), ("b", 0.1))


@pytest.mark.parametrize("contest", contests.CONTESTS.values(), ids=lambda contest: contest.task)
def test_every_peer_has_a_stored_value_for_each_of_its_axes(contest):
    task = TASKS[contest.task]()
    for peer in filter(contests.is_peer, contest.methods):
        assert list(dict(tuning.stored(contest.task, peer))) == list(METHODS[peer].axes(task))


@pytest.mark.parametrize("name", command.TABLES)
def test_each_table_replaces_its_own_part_of_the_manual_and_nothing_else(name, tmp_path):
    (page := tmp_path / "page.md").write_text(text := command.page_of(name).read_text(encoding="utf-8"), "utf-8")
    publish(page, name, "| new |\n")
    before, after = page.read_text(encoding="utf-8").split("| new |\n")
    replaced = text.removeprefix(before).removesuffix(after).splitlines()
    assert len(replaced) > 2 and all(line.startswith("|") for line in replaced)


def test_a_table_without_a_place_is_an_error(tmp_path):
    (page := tmp_path / "page.md").write_text("Text.")
    with pytest.raises(ValueError, match="no place marked for the table 'waits'"):
        publish(page, "waits", "")


def test_a_figure_is_its_median_and_its_range():
    assert spread([3e-10, 0.02, 1e-3]) == "1.0e-3 (3.0e-10–2.0e-2)"
    assert spread([0, 12, math.inf], ".0e") == "1e1 (0–inf)"
