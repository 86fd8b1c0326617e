"""What a run says of its distance from the exact energy."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.gfmc.test_walk import fixed_node_matrix
from tests.helpers import Amplitudes, Custom, exact_energy
from torch_prime_sr import Lattice
from torch_prime_sr._gfmc.short_walk import projected_gain
from torch_prime_sr._runs.model_error import ModelError
from torch_prime_sr._systems.units import HARTREE, PAULI
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.samplers import FullSum

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not mixing", "ignore:A few rare samples")
SMALL = "--model rbm --alpha 1 --walkers 100 --steps 40 --eval-batches 60"


def result(folder="run"):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.parametrize("noise", [0.1, 1e-5])
@pytest.mark.parametrize("has_signs", [False, True])
def test_a_short_walk_finds_the_gain_of_a_projection_however_small_it_is(noise, has_signs):
    hamiltonian = Heisenberg(Lattice.chain(6), j2=0.3) if has_signs else TransverseFieldIsing(Lattice.chain(6), 2.0)
    psi = np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0]
    psi = psi * np.exp(noise * np.random.default_rng(0).normal(size=len(psi)))
    logs = torch.as_tensor(abs(psi)).log()
    model = Amplitudes(hamiltonian.space, psi) if has_signs else Custom(lambda _, x: logs[hamiltonian.space.index(x)])
    expected = exact_energy(model, hamiltonian) - np.linalg.eigvalsh(fixed_node_matrix(model, hamiltonian)[0])[0]
    found = projected_gain(model, hamiltonian.connections, AnySampler(FullSum(hamiltonian)), 1e9)
    assert found == pytest.approx(expected, rel=0.35)


def test_the_range_holds_the_true_error_without_looking_at_the_reference(cli, monkeypatch):
    output = cli(f"run heisenberg --lattice chain:12 {SMALL} --out run")[1]
    found = result()
    told = found["model_error"]
    assert told["low"] < found["energy"] - found["reference"] < told["high"] <= 15 * told["low"]
    assert re.search(r"Accuracy +probably [\d.]+ above the exact energy \([\d.]+ to [\d.]+\)", output)
    monkeypatch.setattr(Heisenberg, "reference_energy", lambda _: None)
    cli(f"run heisenberg --lattice chain:12 {SMALL} --out blind")
    assert (result("blind")["reference"], result("blind")["model_error"]) == (None, told)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("tfi --lattice chain:6 --steps 5", "too short"),
        ("heisenberg --lattice chain:8 --steps 30 --lr 1e-6", "far from converged"),
        ("heisenberg --lattice chain:6 --steps 30 --magnetization null", "wrong sector"),
        ("heisenberg --lattice chain:6 --steps 30 --j2 0.7", "the caveat below"),
        pytest.param("heisenberg --lattice chain:6 --steps 30 --wavevector 1/3", "excited", marks=pytest.mark.slow),
    ],
)
def test_a_run_says_when_it_cannot_tell(cli, words, reason):
    model = "" if "wavevector" in words else "--model rbm --alpha 1"
    status, output, errors = cli(f"run {words} {model} --walkers 100 --eval-batches 20 --out run")
    assert status == 0, errors
    assert result()["model_error"] is None
    assert re.search(f"Accuracy +cannot tell.*{reason}", output)


def test_it_reads_in_the_unit_of_errors_with_few_digits():
    found = ModelError(0.0234, 0.00812, 0.137, "v-score")
    assert found.as_text(PAULI) == "probably 0.02 above the exact energy (0.008 to 0.14)"
    assert found.as_text(HARTREE) == "probably 20 mHa above the exact energy (8 to 140)"


@pytest.mark.slow
def test_a_scan_carries_it_into_its_table(cli):
    output = cli(f"scan tfi --lattice chain:10 --vary field 2 1.5 {SMALL} --out scan")[1]
    with Path("scan/scan.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        told = result(Path("scan", row["run"]))["model_error"]
        assert [float(row[f"model_error{end}"]) for end in ("", "_low", "_high")] == [*told.values()][:3]
    assert (len(rows), "above exact (Pauli)" in output, output.count(" about ") >= 2) == (2, True, True)
