import pytest
import torch
from hypothesis import settings

from tests.stand_in_cuda import stand_in_cuda
from torch_prime_sr._cli.main import main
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


@pytest.fixture
def stand_in():
    with stand_in_cuda() as device:
        yield device


@pytest.fixture
def cuda(request):
    """Run a test on the machine's GPU, or on the stand-in if there is none."""
    if not torch.cuda.is_available():
        request.getfixturevalue("stand_in")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
