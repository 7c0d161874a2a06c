"""Each condition of TT1 and TT2, broken on its own."""

import pytest

from sisqo_torch import Options
from sisqo_torch.step import termination

# With τ = 1, Δl = 2 and (12) asks for 0.2.
GOOD = termination.Measures(
    c_norm=1.0,
    normal_norm=0.0,
    linear_norm=0.0,
    v_norm=1.0,
    uu=1.0,
    uHu=1.0,
    vHu=0.0,
    vHv=1.0,
    gu=-1.0,
    gv=0.0,
    rho_norm=0.01,
    r_norm=0.01,
    residual_max=0.01,
    rhs_max=1.0,
    kkt_norm=1.0,
    floor=0.0,
)


@pytest.mark.parametrize(
    ("changes", "beta", "previous", "expected"),
    [
        pytest.param({}, 1, 1, "TT1", id="all hold"),
        pytest.param({"residual_max": 0.11}, 1, 1, None, id="(42)"),
        pytest.param({"rho_norm": 0.11}, 1, 9, None, id="(13) now"),
        pytest.param({}, 1, 0.09, None, id="(13) before"),
        pytest.param({"r_norm": 0.0}, 9e-5, 1, None, id="(14) rho"),
        pytest.param({"rho_norm": 0.0}, 9e-5, 1, None, id="(14) r"),
        pytest.param({"floor": 0.02}, 9e-5, 0.09, "TT1", id="residuals at rounding level"),
        pytest.param({"v_norm": 1e-4}, 1, 1, "TT1", id="(15) long and useful"),
        pytest.param({"v_norm": 1e-4, "uHu": 1e-9}, 1, 1, None, id="(15) long and flat"),
        pytest.param({"v_norm": 1e-4, "gu": -0.4}, 1, 1, None, id="(15) long and uphill"),
        pytest.param({"uHu": 1e-9}, 1, 1, "TT1", id="(15) short and flat"),
        pytest.param({"gv": 1.79}, 1, 1, "TT1", id="(12) just holds"),
        pytest.param({"gv": 1.81}, 1, 1, "TT2", id="(12) just fails"),
        pytest.param({"gv": 5.0, "linear_norm": 0.09}, 1, 1, "TT2", id="(16) just holds"),
        pytest.param({"gv": 5.0, "linear_norm": 0.11}, 1, 1, None, id="(16) just fails"),
        pytest.param({"gv": 5.0, "normal_norm": 1.0}, 1, 1, None, id="(16) no normal progress"),
    ],
)
def test_each_condition(changes, beta, previous, expected):
    assert termination.Tests(1.0, beta, previous, Options.paper()).passed(GOOD._replace(**changes)) == expected
