import pytest
import torch


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def like(request, device):
    """The `dtype` and `device` keywords, for each pair that exists."""
    if device.type == "mps" and request.param == torch.float64:
        pytest.skip("MPS has no float64")
    return {"dtype": request.param, "device": device}
