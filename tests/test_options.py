"""`Options`: the published constants, and invalid values refused by name."""

import dataclasses
import math

import pytest

from sisqo_torch import Options

NAMES = [field.name for field in dataclasses.fields(Options)]
OUT_OF_RANGE = {
    **dict.fromkeys(("kappa", "normal_tolerance", "sigma_u", "sigma_c", "epsilon_r", "eta"), (0, 1)),
    **dict.fromkeys(("merit_decrease", "ratio_decrease"), (0, 1)),
    **dict.fromkeys(("merit_parameter", "ratio_parameter", "epsilon_u"), (0, None, True)),
    **dict.fromkeys(("kappa_u", "kappa_v", "kappa_rho", "kappa_r"), (0, None)),
    **dict.fromkeys(("max_krylov_iterations", "check_every", "jacobian_reuse"), (0, 2.0, True)),
    "cauchy_fraction": (0, 1.01),
    "memory_budget": (None, 1e6),
    "damping": (1, None),
}


@pytest.mark.parametrize("name", NAMES)
def test_invalid_values_are_refused_by_name(name):
    for value in (-1, math.nan, math.inf, "1", *OUT_OF_RANGE.get(name, ())):
        with pytest.raises(ValueError, match=rf"Invalid {name}: .*expected"):
            Options(**{name: value})


def test_sigma_c_must_leave_room_for_a_positive_merit_parameter():
    with pytest.raises(ValueError, match="sigma_c.*epsilon_r"):
        Options(sigma_c=0.5, epsilon_r=0.5)


def test_the_ends_of_closed_ranges_are_allowed():
    ends = {"theta": 0, "cauchy_fraction": 1, "memory_budget": 0, "max_krylov_iterations": 1}
    assert ends.items() <= dataclasses.asdict(Options(**ends)).items()


def test_paper_has_the_published_constants_and_none_of_the_additions():
    published = {
        **dict.fromkeys(("kappa", "normal_tolerance", "merit_parameter", "sigma_u", "sigma_c", "kappa_v"), 0.1),
        **dict.fromkeys(("ratio_parameter", "cauchy_fraction"), 1),
        **dict.fromkeys(("merit_decrease", "ratio_decrease"), 0.01),
        **dict.fromkeys(("kappa_rho", "kappa_r"), 100),
        **dict.fromkeys(("damping", "row_scaling", "correction", "local_curvature", "fast_solves"), False),
        "epsilon_r": 0.9,
        "kappa_u": 1000,
        "epsilon_u": 1e-8,
        "eta": 0.5,
        "theta": 1e4,
    }
    assert {name: getattr(Options.paper(), name) for name in published} == published


def test_paper_takes_changes_and_checks_them():
    options = Options.paper(kappa=1e-4, merit_parameter=1e-3, damping=True)
    assert (options.kappa, options.merit_parameter, options.damping, options.correction) == (1e-4, 1e-3, True, False)
    with pytest.raises(ValueError, match="Invalid kappa"):
        Options.paper(kappa=2.0)
    with pytest.raises(TypeError, match="kapa"):
        Options.paper(kapa=0.1)
