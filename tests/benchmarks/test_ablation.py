from unittest import mock

import pytest

from benchmarks.ablation.heuristics import HEURISTICS
from benchmarks.ablation.report import PATCHES, worth
from benchmarks.ablation.trials import Decay, Inverse
from benchmarks.jobs import Jobs


def test_no_two_heuristics_share_a_name():
    assert len(PATCHES) == sum(map(len, HEURISTICS.values()))


@pytest.mark.parametrize("name", PATCHES)
def test_each_patch_replaces_something_that_exists_by_something_else(name):
    target, replacement = PATCHES[name]
    with (patch := mock.patch(f"sisqo_torch.{target}", replacement)):
        assert patch.temp_original != replacement


def test_a_heuristic_that_gains_beyond_the_range_is_marked(tmp_path):
    assert "units **" in worth(Jobs(tmp_path, 1), {Decay(20, "SISQOGaussNewton"): ["units"]})


def test_a_patch_that_changes_nothing_is_an_error(tmp_path):
    with pytest.raises(ValueError, match="least damping changed no result"):
        worth(Jobs(tmp_path, 1), {Inverse("Duffing", 3, redrawn=True): ["least damping"]})
