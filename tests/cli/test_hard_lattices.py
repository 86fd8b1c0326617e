import math
import shutil
from pathlib import Path

import pytest
import yaml

from tests.cli.test_resume import ROOT, assert_identical
from tests.cli.test_run import result
from tests.helpers import exact_energy
from tests.models.test_sectors import lowest_at
from torch_prime_sr import Lattice
from torch_prime_sr._systems import sector_choice
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.runs import load_run

SMALL = "--walkers 20 --burn-in 4 --eval-batches 2"
PROJECTED = "heisenberg --model projected-rbm --alpha 1 --lattice"
HUBBARD = "hubbard --lattice chain:4 --width 4"
EXAMPLE = ROOT / "examples/autoregressive.py"


def stored(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("index", range(4))
def test_wavevectors_are_those_of_the_hamiltonian_without_its_sign_rule(cli, index):
    status, output, _ = cli(
        f"run {PROJECTED} chain:6 --wavevector {index}/3 --walkers 60 --steps 60 --eval-batches 5 --out run"
    )
    hamiltonian = Heisenberg(Lattice.chain(6))
    level = lowest_at(hamiltonian, index * math.pi / 3, hamiltonian.rotated_sites)
    assert (status, result("run")["reference"]) == (0, pytest.approx(level))
    assert exact_energy(load_run("run").model, hamiltonian) == pytest.approx(level, rel=5e-3)
    # The ground state of 4k + 2 spins has the wavevector π.
    assert ("only excited states" in output) == (index != 3)


@pytest.mark.parametrize("parity", [1, -1])
def test_so_are_spin_parities(cli, parity):
    cli(f"run {PROJECTED} chain:6 --wavevector 1 --spin-parity {parity} {SMALL} --steps 1 --out run")
    hamiltonian = Heisenberg(Lattice.chain(6))
    level = lowest_at(hamiltonian, math.pi, hamiltonian.rotated_sites, parity)
    assert result("run")["reference"] == pytest.approx(level)
    assert exact_energy(load_run("run").model, hamiltonian) > level - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "wavevector", "reason"),
    [
        ("chain:6", [1], "theorem"),
        ("chain:7", [4 / 7], "diagonalisation"),
        ("chain:8 --j2 0.7", [1], "diagonalisation"),
    ],
)
def test_the_run_chooses_its_sector_and_says_why(cli, lattice, wavevector, reason):
    status, output, errors = cli(f"run {PROJECTED} {lattice} {SMALL} --steps 1 --out run")
    assert (status, stored("run")["wavevector"]) == (0, pytest.approx(wavevector))
    assert reason in output
    assert "caveat" not in result("run")
    assert "symmetry" not in errors


@pytest.mark.slow
def test_trials_find_the_sector_where_diagonalisation_cannot(cli, monkeypatch):
    monkeypatch.setattr(sector_choice, "can_diagonalise", lambda _: False)
    status, output, _ = cli(f"run {PROJECTED} chain:7 {SMALL} --steps 1 --out run")
    assert (status, stored("run")["wavevector"]) == (0, pytest.approx([4 / 7]))
    assert "in short trials" in output
    assert "No theorem" in result("run")["caveat"]
    status, output, _ = cli("run --config run/config.yaml --out again")
    assert (status, "Trying" in output, result("again")) == (0, False, result("run"))


def test_a_sector_that_a_theorem_excludes_gets_no_reference(cli, monkeypatch):
    monkeypatch.setattr(sector_choice, "can_diagonalise", lambda _: False)
    cli(f"run {PROJECTED} chain:8 --wavevector 1/4 --spin-parity -1 {SMALL} --steps 1 --out run")
    assert (result("run")["reference"], "only excited" in result("run")["caveat"]) == (None, True)


@pytest.mark.filterwarnings("always:--j2 differs")
def test_a_stored_sector_is_not_passed_on_to_another_hamiltonian_unnoticed(cli):
    cli(f"run {PROJECTED} chain:6 {SMALL} --steps 1 --out run")
    assert "Pass --spin-parity null" in cli("run --config run/config.yaml --j2 0.7")[2]
    cli("run --config run/config.yaml --j2 0.7 --wavevector null --representation null --spin-parity null --out again")
    assert (stored("run")["wavevector"], stored("again")["wavevector"]) == ([1], [0])


def test_a_scan_refuses_settings_of_several_values(cli):
    for words in (f"{PROJECTED} square:2 --vary wavevector 0 1", f"{HUBBARD} --vary electrons 1 2"):
        assert "of one value" in cli(f"scan {words}")[2]


def test_a_model_of_ones_own_is_projected(cli):
    status, _, _ = cli(
        f"run tfi --lattice chain:4 --model torch_prime_sr.models:RBM --wavevector 1 {SMALL} --steps 1 --out run"
    )
    run = load_run("run")
    assert status == 0
    assert exact_energy(run.model, run.hamiltonian) > lowest_at(run.hamiltonian, math.pi) - 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        f"{PROJECTED} square:2x4 --j2 0.5 --wavevector 1 -1/2 --burn-in 4",
        "heisenberg --lattice square:2x4 --model vit --width 4 --heads 2 --layers 1 --burn-in 4",
        f"{HUBBARD} --electrons 2 1 --determinants 2 --observe density double-occupancy --burn-in 4",
        "custom autoregressive.py --args n_sites=4",
    ],
)
def test_a_resumed_run_is_the_same_run(cli, words):
    shutil.copy(EXAMPLE, ".")
    command = f"run {words} --walkers 20 --eval-batches 2 --schedule inverse-time"
    assert cli(f"{command} --steps 3 --out whole")[0] == cli(f"{command} --steps 2 --out parts")[0] == 0
    assert cli("resume parts --steps 3")[0] == 0
    assert_identical("parts", "whole")


@pytest.mark.slow
def test_hubbard_reaches_the_exact_energy_and_double_occupancy(cli):
    words = "--interaction 3 --observe density double-occupancy --walkers 100 --steps 50 --burn-in 9 --eval-batches 40"
    assert cli(f"run hubbard --lattice chain:2 --width 4 {words} --out run")[0] == 0
    found = result("run")
    assert (found["energy"], found["reference"]) == pytest.approx((-1, -1), abs=1e-3)
    assert found["observables"]["density"]["mean"] == pytest.approx([1, 1], abs=0.05)
    # Half of dE/dU, for two sites.
    assert found["observables"]["double-occupancy"]["mean"] == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_an_open_shell_gets_a_caveat_and_a_start_that_reaches_its_singlet(cli):
    sizes = "--width 16 --walkers 100 --steps 80 --eval-batches 30"
    cli(f"run hubbard --lattice chain:4 --model backflow --interaction 8 {sizes} --out run")
    run = load_run("run")
    assert "open shell" in result("run")["caveat"]
    # One determinant ends 12% off.
    assert exact_energy(run.model, run.hamiltonian) == pytest.approx(result("run")["reference"], rel=0.03)


def test_a_scan_runs_through_the_wavevectors(cli):
    assert cli(f"scan {PROJECTED} chain:8 --vary wavevector 0 1/4 1 {SMALL} --steps 1 --out scan")[0] == 0
    levels = [lowest_at(Heisenberg(Lattice.chain(8)), math.pi * each) for each in (0, 0.25, 1)]
    assert [result(f"scan/wavevector-{each}")["reference"] for each in (0, 0.25, 1)] == pytest.approx(levels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{PROJECTED} square:4 --wavevector 0.3 0", "(0.5, 1)"),
        (f"{PROJECTED} square:4 --wavevector 1", "no wavevector"),
        (f"{PROJECTED} chain:4 --wavevector pi", "in units of pi"),
        (f"{PROJECTED} chain:4 --wavevector 0 --representation 1", "sector is empty"),
        (f"{PROJECTED} chain:4 --wavevector 0 --representation 2", "The sectors are"),
        (f"{PROJECTED} chain:4 --representation 1", "Give the wavevector"),
        (f"{PROJECTED} chain:5 --spin-parity 1", "magnetization of 0"),
        (f"{PROJECTED} chain:4 --magnetization null --wavevector 1", "--magnetization"),
        (f"{PROJECTED} chain:4 --width 8", "would ignore it"),
        ("tfi --lattice chain:4 --model symmetric-rbm --wavevector 1", "--model projected-rbm"),
        ("tfi --lattice chain:4 --model vit --alpha 2", "would ignore it"),
        ("tfi --lattice chain:4 --model vit --patch 3", "patch must divide"),
        ("tfi --lattice chain:4 --model torch_prime_sr.models:SymmetricRBM --wavevector 1", "no part in the sector"),
        (f"{HUBBARD} --electrons 5 1", "hold at most 4"),
        (f"{HUBBARD} --electrons 4", "two numbers"),
        (f"{HUBBARD} --observe dipole", "density, double-occupancy"),
        ("hubbard --lattice chain:4 --model torch_prime_sr.models:RBM --model-args n_sites=8", "no sign"),
    ],
)
def test_bad_input_is_refused_before_the_run(cli, words, message):
    status, _, errors = cli(f"run {words}")
    assert (status, message in errors, Path("runs").exists()) == (2, True, False), errors


@pytest.mark.slow
def test_the_first_excited_level_of_a_hubbard_chain(cli):
    chain = "run hubbard --lattice chain:4 --open --electrons 2 2 --walkers 100 --steps 150 --eval-batches 10"
    assert (
        cli(f"{chain} --width 8 --steps 60 --out ground")[0]
        == cli(f"{chain} --orthogonal-to ground --out first")[0]
        == 0
    )
    assert result("first")["relative_error"] < 1e-3
