import gc
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings
from matplotlib.figure import Figure

from tests.stand_in_cuda import stand_in_cuda
from torch_prime_sr._cli.main import main
from torch_prime_sr._kernels.switch import without_kernels

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    config.addinivalue_line("markers", "pictures: render the figures that commands save")
    config.addinivalue_line("markers", "slow: left to make test-slow")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would walk through all that torch and Lightning have imported.


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["numba", "torch"])
def backend(request):
    """Run a test on the compiled loops, and again on the plain torch that other devices use."""
    with without_kernels() if request.param == "torch" else nullcontext():
        yield request.param


@pytest.fixture
def no_scratch_files(monkeypatch):
    """Each of PySCF's solvers opens a file, and leaves it to the garbage collector, which then warns."""
    monkeypatch.setattr("pyscf.scf.hf.MUTE_CHKFILE", True)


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
def cli(tmp_path, monkeypatch, capsys, request):
    """Run a command in an empty folder, and return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    if not request.node.get_closest_marker("pictures"):
        # Figures are still built, but rendering one takes longer than a small run.
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
