import pytest
import torch
from hypothesis import settings

from torch_prime_sr.models import _rbm_ratios

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["numba", "torch"])
def rbm_backend(request, monkeypatch):
    """Run a test on the fused kernels, and again on the formulas that other devices use."""
    if request.param == "torch":
        monkeypatch.setattr(_rbm_ratios, "use_kernels", lambda device: False)
