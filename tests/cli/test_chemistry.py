import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_resume import rows
from tests.cli.test_run import result
from tests.hamiltonians.test_pseudopotential import SODIUM
from torch_prime_sr._studies import geometry_curve

pytestmark = pytest.mark.filterwarnings("ignore:The state (has collapsed|is not yet)", "ignore:The walkers are not")

SMALL = "--walkers 16 --burn-in 4 --eval-batches 2"
ATOM = f"molecule Be --ecp ccecp --model psiformer --width 4 --layers 1 --pretrain-steps 0 {SMALL}"
RING = f"tfi --lattice chain:4 --alpha 1 {SMALL}"


@pytest.mark.slow
@pytest.mark.parametrize("system", [f"{ATOM} --observe forces spin", RING])
def test_an_excited_run_keeps_its_lower_state_and_resumes_exactly(cli, system):
    cli(f"run {system} --steps 2 --out ground")
    excited = f"run {system} --orthogonal-to ground --schedule inverse-time"
    output = cli(f"{excited} --steps 4 --out whole")[1]
    cli(f"{excited} --steps 2 --out parts")
    shutil.rmtree("ground")
    shutil.move("parts", "moved")
    assert cli("resume moved --steps 4")[0] == 0
    assert [row["energy"] for row in rows("moved")] == [row["energy"] for row in rows("whole")]
    found = result("moved")
    assert found == result("whole")
    assert found["gap"] == pytest.approx(found["energy"] - found["lower_energies"]["mean"][0])
    assert found["gap_error"] > found["error"]
    assert ("Gap " in output, "Overlaps " in output, rows("whole")[0]["penalty"] > 0) == (True, True, True)
    assert len(json.loads(cli("evaluate moved --json")[1])["overlaps"]["mean"]) == 1
    if system == RING:
        assert "complex: true" in Path("moved/config.yaml").read_text()
        assert found["reference"] == pytest.approx(-2 - 2 * 2**0.5)
        assert "Summing over all 16 states" in output
    else:
        assert "collapsed" in found["caveat"]
        assert (np.shape(found["observables"]["forces"]["error"]), found["reference"]) == ((1, 3), None)


@pytest.mark.slow
def test_each_point_of_a_scan_keeps_orthogonal_to_its_own(cli):
    cli(f"scan {RING} --steps 2 --vary field 2 1 --out ground")
    assert cli(f"scan {RING} --steps 2 --vary field 2 1 --orthogonal-to ground --out excited")[0] == 0
    assert "field: 1.0" in Path("excited/field-1/lower-1/config.yaml").read_text()
    assert [
        float(row["gap_error"]) > 0 for row in csv.DictReader(Path("excited/scan.csv").read_text().splitlines())
    ] == [True] * 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("tfi --lattice chain:4 --field 2 --orthogonal-to ground", "it has field 1.0, and this run has 2.0"),
        ("molecule He --orthogonal-to ground", "another system"),
        ("tfi --lattice chain:4 --orthogonal-to ground --no-complex", "Pass --complex"),
        ("tfi --lattice chain:4 --orthogonal-to ground ./ground", "twice"),
        ("tfi --lattice chain:4 --orthogonal-to nowhere", "not a run folder"),
        ("tfi --lattice chain:4 --penalty 2", "--orthogonal-to"),
        ("tfi --lattice chain:4 --observe forces", "Cannot observe 'forces'"),
        ("molecule C --ecp nonsense", "no pseudopotential"),
        ("molecule LiH --ecp stuttgart", "--ecp Li=stuttgart"),
        ("molecule LiH --ecp Li=", "pairs such as"),
        ("molecule He --model psiformer --pair-width 4", "would ignore it"),
        ("molecule He --heads 2", "would ignore it"),
        ("molecule He --model psiformer --heads 3", "multiple"),
    ],
)
def test_bad_input_is_refused_before_the_run(cli, words, message):
    if "ground" in words:
        cli(f"run {RING} --steps 1 --out ground")
    status, _, errors = cli(f"run {words} --out new")
    assert (status, errors.count("\n"), Path("new").exists()) == (2, 1, False)
    assert message in errors


def test_slopes_and_the_bond_length_follow_from_the_forces():
    def point(length):
        fall = np.exp(1.4 - length)
        pull, axis = 0.4 * fall * (1 - fall), np.array([0.6, 0, 0.8])
        forces = {"mean": [pull * axis + 0.1, 0.1 - pull * axis], "error": np.full((2, 3), 1e-4)}
        return {
            "energy": 0.2 * (1 - fall) ** 2,
            "error": 1e-5,
            "observables": {"forces": forces | {"nuclei": [0 * axis, length * axis]}},
        }

    results = [(frame, point(1.1 + 0.2 * frame)) for frame in (2, 0, 1, 3)]
    assert geometry_curve.slopes(results)[1].slope == pytest.approx(
        (point(1.3001)["energy"] - point(1.3)["energy"]) * 2000, rel=1e-2
    )
    (line,) = geometry_curve.minima(results, "frame")
    assert "frame 1.50" in line
    assert "a bond of 1.40" in line
    assert geometry_curve.slopes([(seed, point(1.4)) for seed in range(3)]) == []


@pytest.mark.slow
@pytest.mark.parametrize("form", ["{}", "Na={}"])
def test_a_file_of_pseudopotentials_is_kept_and_checked(cli, form):
    Path("own.txt").write_text(SODIUM)
    command = f"run molecule Na --ecp {form.format('own.txt')} --width 4 --pretrain-steps 0 {SMALL} --steps 1"
    cli(f"{command} --out run")
    assert cli(f"{command} --start-from run")[0] == 0
    Path("own.txt").unlink()
    shutil.move("run", "moved")
    assert cli("resume moved --steps 2")[0] == 0
    Path("moved/cores-1.ecp").write_text(SODIUM.replace("6.2", "6.3"))
    assert "The pseudopotentials have changed" in cli("resume moved --steps 3")[2]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["--pretrain-steps 2", "--model orbital-net"])
@pytest.mark.parametrize(("element", "length"), [("Cl", 1.27), ("Br", 1.41), ("K", 2.24), ("I", 1.61)])
def test_hydrides_with_pseudopotentials_find_their_mean_field(cli, element, length, model):
    Path("hydride.xyz").write_text(f"{element} 0 0 0\nH 0 0 {length}\n")
    assert (
        cli(f"run molecule hydride.xyz --ecp ccecp {model} --width 8 {SMALL} --burn-in 200 --steps 1 --out run")[0] == 0
    )
    if "orbital-net" in model:
        assert result("run")["energy"] == pytest.approx(result("run")["hartree_fock_energy"], abs=1.5)
