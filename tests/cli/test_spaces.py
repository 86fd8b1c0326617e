"""The systems beyond spins ½, and what the command line chooses for a lattice."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_resume import assert_identical, rows
from tests.cli.test_run import result
from tests.helpers import exact_energy
from torch_prime_sr.runs import load_run

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not")
SMALL = "--walkers 24 --burn-in 8 --eval-batches 3"
SYSTEMS = {
    "spin-1": "heisenberg --lattice chain:4 --spin 1 --observe correlations magnetization-z renyi2",
    "bosons": "bose-hubbard --lattice chain:4 --particles 3 --twist 0.5 --observe density correlations",
    "t-j": "t-j --lattice chain:4 --electrons 1 1 --width 4 --observe density structure-factor momenta",
    "cylinder": "hubbard --lattice square:3x2 --boundary periodic open --electrons 1 1 --model rbm --alpha 1",
}


@pytest.mark.slow
@pytest.mark.parametrize("words", SYSTEMS.values(), ids=SYSTEMS)
def test_a_resumed_run_is_the_same_run(cli, words):
    command = f"run {words} {SMALL} --schedule inverse-time"
    assert cli(f"{command} --steps 3 --out whole")[0] == cli(f"{command} --steps 2 --out parts")[0] == 0
    assert cli("resume parts --steps 3")[0] == 0
    assert_identical("parts", "whole")
    assert 0 < rows("whole")[-1]["power"] < 2 < rows("whole")[-1]["effective_sample_size"] <= 24


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bosons", "t-j"])
def test_a_run_moves_between_cuda_and_the_cpu(cli, stand_in, name):
    assert cli(f"run {SYSTEMS[name]} {SMALL} --steps 2 --accelerator cuda --out run")[0] == 0
    assert cli("resume run --steps 3 --accelerator cpu")[0] == 0
    assert result("run")["steps"] == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "energy"),
    [
        ("heisenberg --lattice chain:4 --spin 1", -6),
        ("bose-hubbard --lattice chain:4 --interaction 0 --particles 2 --twist 0.5", -4 * np.cos(np.pi / 8)),
        ("t-j --lattice chain:4 --electrons 2 2 --width 8", -3),
    ],
)
def test_the_defaults_reach_a_known_energy(cli, words, energy):
    assert cli(f"run {words} --walkers 100 --steps 60 --eval-batches 10 --out run")[0] == 0
    assert result("run")["reference"] == pytest.approx(energy)
    assert result("run")["energy"] == pytest.approx(energy, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "printed"),
    [
        ("tfi --lattice square:4", "Model: symmetric-rbm"),
        ("heisenberg --lattice chain:6", "Model: projected-rbm.*small.*Sign rule: Marshall.*Moves: terms.*power auto"),
        ("heisenberg --lattice chain:5", "Model: projected-rbm.*change sign.*Sector: wavevector"),
    ],
)
def test_a_run_prints_what_it_chose(cli, words, printed):
    assert re.search(f"(?s){printed}", cli(f"run {words} {SMALL} --steps 1")[1])


def test_a_lanczos_step_lowers_a_runs_energy(cli):
    cli("run tfi --lattice chain:6 --alpha 1 --walkers 200 --steps 5 --eval-batches 10 --out run")
    status, output, _ = cli("evaluate run --lanczos")
    run, after = load_run("run"), float(output.split("Lanczos   ")[1].split()[0])
    assert (status, "not variational" in output) == (0, True)
    assert run.hamiltonian.ground_state_energy() - 0.05 < after < exact_energy(run.model, run.hamiltonian) - 0.05


@pytest.mark.slow
def test_a_symmetry_is_added_to_a_trained_model(cli):
    ring = f"run hubbard --lattice chain:4 --electrons 1 1 --width 4 {SMALL} --steps 2"
    cli(f"{ring} --model backflow --out plain")
    status, output, _ = cli(f"{ring} --start-from plain --wavevector 0 --out projected")
    assert (status, "parameters of plain" in output, "Sector" in output) == (0, True, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tfi --lattice chain:4 --power 2.5", "at most 2"),
        ("tfi --lattice chain:4 --twist 1", "cannot be twisted"),
        ("heisenberg --lattice chain:4 --spin 0.7", "multiple of 1/2"),
        ("heisenberg --lattice square:4 --boundary open", "each of the 2 axes"),
        ("hubbard --lattice chain:4 --open --twist 1", "open"),
        ("bose-hubbard --lattice chain:2 --particles 5 --max-occupation 2", "do not fit"),
        ("t-j --lattice chain:4 --electrons 3 2", "without double occupancy"),
        ("fcidump missing.fcidump", "missing.fcidump"),
    ],
)
def test_bad_input_is_refused_before_the_run(cli, words, message):
    status, _, errors = cli(f"run {words}")
    assert (status, message in errors, Path("runs").exists()) == (2, True, False), errors
