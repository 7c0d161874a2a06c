from unittest import mock

import pytest

from benchmarks import ablation


@pytest.mark.parametrize("name", ablation.HEURISTICS)
def test_each_patch_replaces_something_that_exists_by_something_else(name):
    patch = mock.patch(*ablation.HEURISTICS[name][1])
    assert patch.get_original()[0] != patch.new
    with patch:
        pass


def test_a_patch_that_changes_the_steps_gets_its_row(capsys):
    ablation.main(["--only", "the gentle start", "--seeds", "1", "--steps", "3"])
    *_, usual, without, _ = capsys.readouterr().out.splitlines()[-1].split("|")
    assert usual != without


def test_a_patch_that_changes_nothing_is_an_error():
    with pytest.raises(SystemExit, match="changed no result.*redrawn"):
        ablation.main(["--only", "damping for redrawn points", "--seeds", "1", "--steps", "3"])
