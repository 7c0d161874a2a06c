from unittest import mock

import pytest

from benchmarks import ablation
from benchmarks.jobs import Jobs


@pytest.mark.parametrize("name", ablation.HEURISTICS)
def test_each_patch_replaces_something_that_exists_by_something_else(name):
    patch = mock.patch(*ablation.HEURISTICS[name][1])
    assert patch.get_original()[0] != patch.new
    with patch:
        pass


def test_a_patch_that_changes_the_steps_gets_its_row(tmp_path):
    text = ablation.worth(Jobs(tmp_path, 1), {"the gentle start": ablation.DUFFING._replace(steps=3)})
    *_, usual, without, _ = text.splitlines()[-1].split("|")
    assert usual != without


def test_a_patch_that_changes_nothing_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="redrawn points changed no result"):
        ablation.worth(Jobs(tmp_path, 1), {"damping for redrawn points": ablation.REDRAWN._replace(steps=3)})
