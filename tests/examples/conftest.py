import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


@pytest.fixture
def left_behind(tmp_path):
    """Assert that an example drew its figure in `tmp_path`, and logged `tag` up to its last step."""

    def check(name, steps, tag="sisqo/violation"):
        assert imread(tmp_path / f"{name}.png")[..., :3].std() > 0
        (log,) = tmp_path.rglob("events.out.tfevents.*")
        assert EventAccumulator(str(log)).Reload().Scalars(tag)[-1].step == steps

    return check
