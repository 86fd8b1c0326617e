import csv
import json
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TINY = "--steps 3 --walkers 40 --eval-batches 3"


def result(folder):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.slow
@pytest.mark.pictures
def test_a_run_converges_and_fills_its_folder(cli):
    status, output, errors = cli("run tfi --lattice chain:6 --field 1 --alpha 2 --steps 150 --walkers 300 --out run")
    found = result("run")
    assert status == 0
    assert found["steps"] == 150
    assert found["reference"] == pytest.approx(-7.7274066103)
    assert found["relative_error"] == pytest.approx(abs(found["energy"] / found["reference"] - 1))
    assert found["relative_error"] < 1e-4
    assert all(word in output for word in ("±", "-7.7274066", "Pauli"))
    assert "momentum=" in errors
    assert "warning" not in errors
    rows = list(csv.DictReader(Path("run/metrics.csv").read_text().splitlines()))
    assert [int(row["step"]) for row in rows] == list(range(1, 151))
    logged = EventAccumulator("run/tensorboard").Reload().Scalars("momentum")
    assert [event.value for event in logged] == pytest.approx([float(row["momentum"]) for row in rows])
    assert Path("run/convergence.png").read_bytes().startswith(b"\x89PNG")
    assert Path("run/checkpoints/step-00000150.ckpt").exists()


def test_the_stored_config_repeats_the_run_and_nothing_is_overwritten(cli):
    cli(f"run heisenberg --lattice square:2x3 --open --optimizer spring --momentum 0.5 --out first {TINY}")
    first = result("first")
    for flags in ("", "--seed 1"):
        assert cli(f"run --config first/config.yaml {flags}")[0] == 0
    assert result("runs/heisenberg-square-2x3-1") == first
    assert result("runs/heisenberg-square-2x3-2")["energy"] != first["energy"]
    status, _, errors = cli(f"run tfi --lattice chain:4 --out first {TINY}")
    assert (status, result("first")) == (2, first)
    assert "not empty" in errors


def test_an_unknown_reference_is_null(cli):
    assert cli(f"run tfi --lattice square:5 --alpha 1 --dtype float32 --optimizer minsr --out run {TINY}")[0] == 0
    assert result("run")["reference"] is result("run")["relative_error"] is None


@pytest.mark.filterwarnings("default")
def test_a_sign_problem_is_announced(cli):
    assert "warning: This Hamiltonian has positive" in cli(f"run heisenberg --lattice chain:5 --model rbm {TINY}")[2]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("walk", "invalid choice"),
        ("run", "No system is named"),
        ("run ising", "Unknown system 'ising'"),
        ("run tfi", "pass --lattice"),
        ("run tfi --lattice ring:4", "expected chain:N"),
        ("run tfi --lattice chain:0", "expected chain:N"),
        ("run tfi --lattice chain:4 --feild 1", "Did you mean 'field'"),
        ("run tfi --lattice chain:4 --steps 0", "Invalid steps"),
        ("run tfi --lattice chain:4 --field nan", "Invalid field"),
        ("run tfi --lattice chain:4 --momentum 0.5", "momentum is for optimizer 'spring'"),
        ("run heisenberg --lattice chain:5 --magnetization 0", "No state of 5 spins"),
        ("run tfi --lattice square:2000", "GB"),
        ("run --config missing.yaml", "missing.yaml"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_folder(cli, command, message):
    status, _, errors = cli(command)
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors
    assert not any(Path().iterdir())


@pytest.mark.parametrize(
    ("command", "word"),
    [("--help", "run"), ("run --help", "--config"), ("run tfi -h", "--field"), ("run --config a.yaml -h", "--config")],
)
def test_help(cli, command, word):
    Path("a.yaml").write_text("steps: 5")
    status, output, _ = cli(command)
    assert status == 0
    assert word in output


@pytest.mark.filterwarnings("default")
def test_warnings_name_flags_and_an_overridden_setting(cli):
    Path("run.yaml").write_text("system: tfi\nlattice: chain:4\nmodel: projected-rbm\ncomplex: false\n")
    assert "complex is false, but" in cli("run --config run.yaml --steps 1 --walkers 8 --eval-batches 2")[2]
    errors = cli("run tfi --lattice chain:20 --steps 1 --walkers 8 --eval-batches 4 --proposals 1")[2]
    assert "Try --eval-batches 100, or --proposals 25 with --burn-in 600." in errors
