import itertools
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_resume import ROOT, assert_identical
from tests.cli.test_run import TINY, result
from tests.cli.test_scan import table
from torch_prime_sr._runs.callbacks import ProgressBar
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr.runs import load_run

SOURCE = """import torch
from torch import nn
from torch_prime_sr.samplers import MetropolisSampler

class Net(nn.Linear):
    def forward(self, x):
        return -super().forward(x).square().sum(1)

class Trap:
    def local_energy(self, model, x):
        return x.square().sum(1)

class Width:
    def local_values(self, model, x):
        return x[:, 0].abs()

def step(x, generator):
    return x + torch.randn(x.shape, generator=generator)

def build(size=1):
    return Net(size, 2), Trap(), MetropolisSampler(torch.zeros(12, size), step, burn_in=3), {"width": Width()}
"""


@pytest.fixture
def bosons(cli):
    shutil.copy(ROOT / "examples/bosons.py", ".")
    return "custom bosons.py:build"


def bose_hubbard_energy(n_sites, interaction):
    states = [each for each in itertools.product(range(n_sites + 1), repeat=n_sites) if sum(each) == n_sites]
    matrix = np.diag([interaction / 2 * sum(n * (n - 1) for n in each) for each in states])
    for state, site, way in itertools.product(states, range(n_sites), (1, -1)):
        if state[site]:
            other = list(state)
            other[site] -= 1
            other[(site + way) % n_sites] += 1
            matrix[states.index(tuple(other)), states.index(state)] -= (
                state[site] * other[(site + way) % n_sites]
            ) ** 0.5
    return np.linalg.eigvalsh(matrix)[0]


@pytest.mark.slow
def test_the_bosons_match_exact_diagonalisation(cli, bosons):
    assert cli(f"run {bosons} --walkers 200 --steps 200 --eval-batches 50 --out run")[0] == 0
    assert result("run")["energy"] == pytest.approx(bose_hubbard_energy(5, 2.0), abs=3e-3)
    assert load_run("run").sampler.n_walkers == 200


@pytest.mark.slow
def test_it_resumes_sweeps_scans_and_is_drawn(cli, bosons):
    flags = f"{bosons} {TINY} --lr 0.02 --args n_sites=3 interaction=1.5"
    cli(f"run {flags} --steps 5 --out whole")
    assert cli(f"run {flags} --out run")[0] == cli("resume run --steps 5")[0] == cli("evaluate run")[0] == 0
    assert_identical("run", "whole")
    assert "2 finished" in cli(f"sweep {flags} --seeds 0 1 --out sweep")[1]
    assert cli("plot run sweep")[0] == 0
    assert "with its walkers" in cli(f"run {flags} --start-from run")[1]
    assert "with new walkers" in cli(f"scan {flags} --vary interaction 1 2 --out scan")[1]
    assert [row["interaction"] for row in table()] == ["1", "2"]
    assert "its parameter 'layers.0.weight' is" in cli(f"run {bosons} --start-from run")[2]


def test_the_sampler_keeps_its_own_size_and_own_observables_are_measured(cli):
    Path("mine.py").write_text(SOURCE)
    assert cli("run custom mine.py --steps 1 --eval-batches 2 --observe width --out run")[0] == 0
    assert "walkers: 12" in Path("run/config.yaml").read_text()
    assert result("run")["observables"]["width"]["mean"] > 0


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("class Trap:", "class Trap", 9, "SyntaxError"),
        ("import torch\n", "import torhc\n", 1, "No module named 'torhc'"),
        ("import torch\n", "raise SystemExit\n", 1, "__main__"),
        ("Net(size, 2)", "Net(sise, 2)", 21, "NameError"),
        ("size=1", "size", 20, "missing a required argument: 'size'"),
        ("    return Net", "    Net", 20, "must return (model, hamiltonian, sampler), got NoneType"),
        ("Net(size, 2), Trap()", "Trap(), Net(size, 2)", 20, "first result must be the model"),
        ("def local_energy", "def energy", 9, "needs local_energy"),
        ("MetropolisSampler(torch.zeros(12, size), step, burn_in=3)", "Width()", 13, "needs weights and sample and"),
        ("(x).square().sum(1)", "(x).square()", 6, "of shape (n,)"),
        ("Net(size, 2)", "Net(3, 2)", 7, "RuntimeError"),
        (
            "return x.square().sum(1)",
            "return x.square()",
            10,
            "shape (12,), one value for each sample, got shape (12, 1)",
        ),
        ("return x.square().sum(1)", "return x[:, 0] / 0", 10, "finite"),
        ("return x + torch", "return x[:, 0] + torch", 17, "propose must return walkers of shape"),
        ("x[:, 0].abs()", "x.abs()", 14, "Local values must have shape"),
    ],
)
def test_a_fault_names_the_users_line_before_the_run_starts(cli, old, new, line, message):
    Path("mine.py").write_text(SOURCE.replace(old, new))
    status, _, errors = cli("run custom mine.py:build --observe width")
    assert (status, errors.count("\n"), Path("runs").exists()) == (2, 1, False)
    assert re.search(rf"mine.py, line {line}\b", errors), errors
    assert message in errors


def test_an_exception_during_training_names_the_line_and_keeps_the_checkpoint(cli):
    late = "self.calls = getattr(self, 'calls', 0) + 1; return {}[0] if self.calls > 3 else x.square().sum(1)"
    Path("mine.py").write_text(SOURCE.replace("return x.square().sum(1)", late))
    status, _, errors = cli("run custom mine.py --lr 0.02 --checkpoint-every 1 --out run")
    assert (status, "line 11, in local_energy: KeyError" in errors, load_run("run").steps) == (2, True, 3)


def test_a_hamiltonian_that_depends_on_the_seed_keeps_each_reference_in_a_sweep(cli):
    Path("mine.py").write_text(
        "import torch\n"
        "from torch_prime_sr import Lattice, hamiltonians, models, samplers\n"
        "def build():\n"
        "    ring = hamiltonians.TransverseFieldIsing(Lattice.chain(3), float(torch.rand(())))\n"
        "    return models.RBM(3), ring, samplers.FullSum(ring)\n"
    )
    status, output, _ = cli("sweep custom mine.py --steps 2 --seeds 0 1 --out sweep")
    assert (status, "depends on the seed" in output, Path("sweep/comparison.png").exists()) == (0, True, True)
    references = {line.rpartition(",")[2] for line in Path("sweep/results.csv").read_text().splitlines()[1:]}
    assert len(references) == 2


def test_keywords_keep_their_values_and_are_never_taken_for_settings(cli):
    Path("mine.py").write_text(SOURCE.replace("size=1", "size=1, cut=0, sizes=(), damping=0, walkers=12"))
    assert cli("run custom mine.py --steps 1 --eval-batches 2 --args cut=inf sizes=[1,2] --out run")[0] == 0
    assert RunFolder(Path("run")).read_config().args == {"cut": np.inf, "sizes": [1, 2]}
    assert "Rename the keyword" in cli("scan custom mine.py --vary damping 1 2")[2]
    assert "as --walkers" in cli("run custom mine.py --args walkers=20")[2]


@pytest.mark.filterwarnings("default")
def test_an_observable_that_fails_costs_nothing_else(cli):
    more = "{'variance': Width(), 'root': type('Root', (), {'local_values': lambda s, m, x: x[:, 0].sqrt()})()}"
    Path("mine.py").write_text(SOURCE.replace('{"width": Width()}', more))
    command = "scan custom mine.py --steps 1 --eval-batches 3 --vary size 1 --out scan --observe"
    assert cli(f"{command} variance")[0] == 0
    assert "root is left out" in cli(f"{command} root")[2]
    (row,), found = table(), result("scan/size-1")
    assert float(row["variance"]) == found["variance"]
    assert float(row["observed_variance"]) == found["observables"]["variance"]["mean"]


def test_a_file_that_is_edited_during_a_scan_stops_it(cli, monkeypatch):
    Path("mine.py").write_text(SOURCE)
    monkeypatch.setattr(ProgressBar, "on_train_batch_end", lambda *_: Path("mine.py").write_text(f"{SOURCE}# new\n"))
    status, _, errors = cli("scan custom mine.py --steps 1 --eval-batches 2 --vary size 1 2 --out scan")
    assert (status, "changed during the scan" in errors, Path("scan/size-2").exists()) == (2, True, False)
