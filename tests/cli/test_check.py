import re

import pytest
import torch

from torch_prime_sr._studies import check
from torch_prime_sr.models._rbm.updates import CompiledRBM

pytestmark = pytest.mark.usefixtures("no_scratch_files")


@pytest.fixture
def one_small_row(monkeypatch):
    run, _ = next(iter(check.SETUPS.values()))
    settings = {"system": "tfi", "lattice": "chain:6", "model": "rbm", "walkers": 40}
    monkeypatch.setattr(check, "SETUPS", {"Ring": (run, settings)})


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", ["cpu", "cuda"])
def test_every_set_up_agrees_with_the_plain_path(cli, accelerator, request, monkeypatch):
    setups = {name: (run, settings | {"walkers": 12}) for name, (run, settings) in check.SETUPS.items()}
    if accelerator == "cuda":
        request.getfixturevalue("cuda")
        # The stand-in is slow, and the waits of these sizes are counted elsewhere.
        setups = {name: setups[name] for name in setups if re.search("Bose|ccECP|Quench|GFMC|resume", name)}
    monkeypatch.setattr(check, "SETUPS", setups)
    status, output, errors = cli(f"check --accelerator {accelerator}")
    assert (status, errors) == (0, "")
    rows = [line for line in output.splitlines() if line.startswith(tuple(setups))]
    assert [float(row.split()[-1]) < 1e-3 for row in rows] == [True] * len(setups)
    assert ("compiled" in output, "updates" in output) == (accelerator == "cpu", accelerator == "cuda")


@pytest.mark.usefixtures("one_small_row")
def test_it_prints_the_machine_and_the_time_of_each_phase(cli):
    threads = torch.get_num_threads()
    status, output, _ = cli("check --accelerator cpu --threads 2")
    assert (status, torch.get_num_threads()) == (0, threads)
    assert re.search(rf"torch {re.escape(torch.__version__)}.*\nDevice: +cpu.*\nThreads: +2\n", output)
    assert re.search(r"Ring +compiled +40( +\d+){4} +\de-\d+\n", output)


@pytest.mark.usefixtures("one_small_row")
@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("ratios", lambda ratios: ratios * 1.001, "Ring differs in its local energies by"),
        ("sweep", lambda swept: (swept[0].flip(1), *swept[1:]), "Ring differs in its samples by"),
        ("sweep", lambda swept: 1 / 0, "Ring raised ZeroDivisionError"),
    ],
)
@pytest.mark.slow
def test_a_fault_is_named_and_gives_status_1(cli, method, spoil, message, monkeypatch):
    original = getattr(CompiledRBM, method)
    monkeypatch.setattr(CompiledRBM, method, lambda *arguments: spoil(original(*arguments)))
    status, output, errors = cli("check --accelerator cpu")
    assert (status, "agree" in output, errors.count("\n")) == (1, False, 1)
    assert message in errors


@pytest.mark.parametrize("command", ["check", "run tfi --lattice chain:4"])
def test_cuda_without_a_gpu_is_refused_in_one_line(cli, command, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    status, output, errors = cli(f"{command} --accelerator cuda")
    assert (status, output, errors.count("\n"), "--accelerator cpu" in errors) == (2, "", 1, True)


@pytest.mark.parametrize(("model", "path"), [("rbm", "compiled"), ("vit", "forward passes")])
@pytest.mark.slow
def test_a_run_says_its_path_in_one_line(cli, model, path, backend):
    flags = "--steps 2 --walkers 8 --burn-in 2 --eval-batches 2 --accelerator cpu"
    output = cli(f"run tfi --lattice chain:4 --model {model} {flags}")[1]
    expected = path.replace("compiled", "compiled" if backend == "numba" else "updates")
    assert re.findall("Path: (.*)", output) == [f"{expected}, on the CPU"]
