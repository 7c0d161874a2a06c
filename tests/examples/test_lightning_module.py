import pytest

from examples.lightning_module import main


@pytest.mark.filterwarnings("ignore:::lightning")
def test_it_learns_a_density_of_unit_mass(device, tmp_path, left_behind):
    result = main(["--steps=400", f"--device={device}", f"--output={tmp_path}"])
    assert result.mass == pytest.approx(1, abs=1e-4) and result.distance < 0.1
    left_behind("lightning_module", 400, "sisqo/violation/mass")
