import os
import sys
from contextlib import contextmanager

import pytest
import torch

torch.set_num_threads(1)
os.environ["DDE_BACKEND"] = "pytorch"
if sys.platform == "linux":  # or gloo's threads spin on locks whose holders they have preempted
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else []), *(["mps"] if torch.mps.is_available() else [])]


# The `test` extra installs them all. Any other missing module is an error.
OPTIONAL = {
    "casadi",
    "cooper",
    "deepxde",
    "lightning",
    "optiprofiler",
    "peft",
    "sklearn",
    "torchvision",
    "transformers",
}


@contextmanager
def skipping_without_optional_packages():
    try:
        yield
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in OPTIONAL:
            raise
        pytest.skip(f"needs {package}", allow_module_level=True)


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            with skipping_without_optional_packages():
                raise error.__cause__ if isinstance(error.__cause__, ModuleNotFoundError) else error from None


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    with skipping_without_optional_packages():
        return (yield)


@pytest.fixture(params=DEVICES)
def device(request):
    """Each device that this machine has."""
    return torch.device(request.param)


@pytest.fixture
def device64(device):
    """Each device that has float64."""
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    return device


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """Accelerate keeps its first settings for the whole process, also where a `Trainer` made them."""
    yield
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()
