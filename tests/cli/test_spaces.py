"""The systems beyond spins ½, and what the command line chooses for a lattice."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_resume import assert_identical, rows
from tests.cli.test_run import result
from tests.helpers import exact_energy
from torch_prime_sr._cli.main import main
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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("problem", "said"),
    [
        ("hubbard --lattice square:2x3 --electrons 1 1 --model backflow", "9 bonds in place of 12."),
        ("heisenberg --lattice chain:4 --j2 0.3 --model rbm", "gives 2 next-neighbour bonds in place of 4."),
        ("heisenberg --lattice chain:4 --model rbm", None),
        ("tfi --lattice square:2x3 --open --model rbm", None),
    ],
)
def test_a_run_says_where_bonds_coincide(cli, problem, said):
    output = cli(f"run {problem} --steps 1 --walkers 10 --eval-batches 2")[1]
    assert said in output if said else "Bonds:" not in output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not")
@pytest.mark.parametrize(("settings", "energy"), [("--delta -2", -12), ("--delta -2 --twist 1", -12)])
def test_the_default_model_finds_a_polarised_ground_state(cli, settings, energy):
    assert (
        cli(f"run heisenberg --lattice chain:6 {settings} --steps 60 --walkers 100 --eval-batches 5 --out run")[0] == 0
    )
    found = result("run")
    assert (found["reference"], found["energy"]) == (pytest.approx(energy), pytest.approx(energy, rel=0.01))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ("heisenberg --lattice chain:4 --spin 1000", "at most 512"),
        ("heisenberg --lattice chain:4 --spin 1e300", "at most 512"),
        ("bose-hubbard --lattice chain:4 --particles 2000", "at most 1024 bosons"),
        ("bose-hubbard --lattice square:100 --max-occupation 1000", "lower --max-occupation"),
    ],
)
def test_absurd_sizes_are_refused(cli, problem, message):
    status, _, errors = cli(f"run {problem}")
    assert (status, message in errors) == (2, True)


def test_a_hint_can_be_pasted_whatever_the_folders_name(cli, capsys):
    arguments = ["run", "tfi", "--lattice", "chain:3", "--model", "rbm", "--steps", "1", "--out", "my run"]
    Path("my run").mkdir()
    Path("my run/config.yaml").write_text("system: tfi\nlattice: chain:3\n")
    for command in (arguments, ["evaluate", "my run"], ["evolve", "my run", "--time", "1"]):
        assert main(command) == 2
        assert capsys.readouterr().err.endswith("prime-sr resume 'my run'\n")


@pytest.mark.filterwarnings("ignore")
def test_a_twisted_run_names_its_sector_within_one_magnetization_and_else_stays_free(cli):
    command = "run heisenberg --lattice chain:6 --twist 0.3 --steps 1 --walkers 10 --eval-batches 2"
    assert "keeps to magnetization 0" in cli(f"{command} --wavevector 1/3 --out named")[1]
    assert result("named")["reference"] == pytest.approx(-4.102376)
    for words in (f"{command} --out free", "run --config free/config.yaml --out again", "resume free --steps 2"):
        assert cli(words)[0] == 0
    assert cli(f"{command} --orthogonal-to free --out excited")[0] == 0
    assert [load_run(name).hamiltonian.magnetization for name in ("free", "again", "excited")] == [None] * 3
