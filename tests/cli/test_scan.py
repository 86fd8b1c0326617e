import csv
import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

from tests.cli.test_resume import assert_identical
from torch_prime_sr._runs.callbacks import Checkpoints, Recorder

SMALL = "--walkers 20 --steps 4 --checkpoint-every 2 --eval-batches 2 --burn-in 5"
SCAN = f"scan tfi --lattice chain:4 --alpha 1 {SMALL}"


def table(folder="scan"):
    return list(csv.DictReader(Path(folder, "scan.csv").read_text().splitlines()))


def ring_energy(field, n_sites):
    momenta = np.pi * (2 * np.arange(n_sites) + 1) / n_sites
    return -np.sqrt(1 + field**2 - 2 * field * np.cos(momenta)).sum()


@pytest.mark.slow
@pytest.mark.pictures
def test_the_ising_ring_follows_its_closed_form(cli):
    flags = "--walkers 200 --steps 100 --eval-batches 100 --observe magnetization-x correlations --out scan"
    status, output, _ = cli(f"scan tfi --lattice chain:6 --vary field 3 2 1 {flags}")
    assert (status, output.count("Starting from"), [row["field"] for row in table()]) == (0, 2, ["3.0", "2.0", "1.0"])
    for row, field in zip(table(), (3, 2, 1), strict=True):
        slope = (ring_energy(field + 1e-5, 6) - ring_energy(field - 1e-5, 6)) / 2e-5
        assert float(row["energy"]) == pytest.approx(ring_energy(field, 6), abs=0.01)
        assert float(row["magnetization-x"]) == pytest.approx(-slope / 6, abs=0.015)
        assert float(row["correlations[0]"]) == pytest.approx(1)
    assert Path("scan/scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_interrupted_scan_ends_as_a_whole_one_and_can_grow(cli, monkeypatch):
    cli(f"{SCAN} --vary field 2 -1e-1 --out whole")
    record, calls = Recorder.on_train_batch_end, []

    def stop_once(*arguments):
        calls.append(record(*arguments))
        if len(calls) in (5, 8):
            raise OSError("The disk is gone")

    monkeypatch.setattr(Recorder, "on_train_batch_end", stop_once)
    assert [cli(f"{SCAN} --vary field 2 -1e-1 --out scan")[0] for _ in range(3)] == [2, 2, 0]
    assert_identical("scan/field--0.1", "whole/field--0.1")
    assert cli(f"{SCAN} --vary field 2 1 --observe v-score --out scan")[0] == 0
    assert [(row["field"], bool(row["v-score"])) for row in table()] == [("2.0", True), ("1.0", True), ("-0.1", False)]
    assert "has coupling 1.0, and this scan has 2.0" in cli(f"{SCAN} --vary field 2 --coupling 2 --out scan")[2]
    assert "has --vary 'field'" in cli(f"{SCAN} --vary coupling 2 --out scan")[2]


@pytest.mark.slow
def test_other_passes_share_the_folder_and_a_gap_between_them_is_named(cli):
    command = f"{SCAN} --vary field 2 1 --out scan"
    cli(command)
    path = Path("scan/field-1/result.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"energy": 30.0}))
    output = cli(f"{command} --reverse")[1]
    assert "parameters of field-1-reverse" in output
    assert "Hysteresis at field 1: the forward pass" in output
    assert "Starting from" not in cli(f"{command} --independent")[1]
    assert [row["pass"] for row in table()] == ["forward"] * 2 + ["reverse"] * 2 + ["independent"] * 2


@pytest.mark.slow
def test_a_point_that_fails_or_diverges_is_passed_over(cli):
    status, output, errors = cli(
        f"{SCAN} --steps 12 --norm-constraint null --vary lr 0.01 1.7e308 0.02 --max-recoveries 0 --out scan"
    )
    assert (status, [row["status"] for row in table()][1]) == (0, "diverged")
    assert output.count("parameters of lr-0.01") == 2
    assert "lr 1.7e+308 failed" in errors


@pytest.mark.filterwarnings("ignore:This Hamiltonian has positive")
def test_a_missing_sign_reaches_the_table_and_a_chosen_schedule_every_point(cli):
    output = cli(
        f"scan heisenberg --lattice chain:5 --delta -1e-1 {SMALL} --schedule cooldown --vary lr 0.01 0.02 --out scan"
    )[1]
    assert "Caveat at lr 0.01, 0.02: This Hamiltonian has positive" in output
    assert all("--complex" in row["caveat"] for row in table())
    assert "schedule: cooldown" in Path("scan/lr-0.02/config.yaml").read_text()


@pytest.mark.slow
def test_a_scan_knows_its_start_and_outlives_it(cli):
    for seed in (0, 1):
        cli(f"{SCAN.replace('scan', 'run')} --seed {seed} --out run{seed}")
    command = f"{SCAN} --vary field 2 --out scan --start-from"
    assert "parameters of run0" in cli(f"{command} run0")[1]
    assert "has start_from" in cli(f"{command} run1")[2]
    shutil.rmtree("run0")
    assert cli(f"{command} run0")[0] == 0


def test_a_model_that_shrinks_starts_afresh(cli):
    status, output, _ = cli(f"scan tfi --lattice chain:4 {SMALL} --vary alpha 2 1")
    assert (status, "starts afresh" in output) == (0, True)


@pytest.mark.slow
def test_all_frames_of_a_file_are_scanned_but_for_a_bad_one(cli):
    Path("h2.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {length}\n" for length in (0, 0.74085, 1.0)))
    status, output, _ = cli(f"scan molecule h2.xyz --vary frame {SMALL} --pretrain-steps 2 --observe dipole --out scan")
    assert (status, output.count("Pretraining")) == (0, 1)
    found = [(row["frame"], bool(row["energy"]), row["reference"]) for row in table()]
    assert found == [("0", False, ""), ("1", True, "-1.174475714"), ("2", True, "")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--vary"),
        ("--vary field", "its values"),
        ("--vary field 0,5 1,25", "as in 0.5"),
        ("--vary=field 1 -2,5e-1", "as in -2.5e-1"),
        ("--vary field 1,05", "as in 1.05"),
        ("--vary open 0 1", "numeric setting"),
        ("--vary field 1 two", "Invalid field 'two'"),
        ("--vary field 1 2 1.0", "--reverse"),
        ("--vary field 1 --field 2", "contradict"),
        ("--vary field 1 --vary alpha 2", "one setting"),
        ("--vary field 1 --reverse --independent", "not allowed with"),
        ("--vary field 1 2 --observe dipole", "Cannot observe"),
    ],
)
def test_a_bad_scan_gets_one_line_and_leaves_no_folder(cli, flags, message):
    status, _, errors = cli(f"{SCAN} {flags}")
    assert (status, errors.count("\n"), any(Path().iterdir())) == (2, 1, False)
    assert message in errors


@pytest.mark.slow
def test_commas_still_separate_values(cli):
    cli(f"{SCAN} --vary field 3,2,1 0.5,0.25 --steps 1 --out scan")
    assert [float(row["field"]) for row in table()] == [3, 2, 1, 0.5, 0.25]
    assert "as in 0.9" in cli("sweep tfi --lattice chain:4 --momenta 0,9 0,99")[2]


def test_a_signal_during_a_points_last_checkpoint_ends_the_scan(cli, monkeypatch):
    save = Checkpoints.save

    def interrupted(self, trainer, module):
        save(self, trainer, module)
        if trainer.global_step == 4 and not self._received:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Checkpoints, "save", interrupted)
    assert (cli(f"{SCAN} --vary field 2 1 --out scan")[0], Path("scan/field-1").exists()) == (143, False)


@pytest.mark.slow
@pytest.mark.pictures
def test_a_users_names_displace_no_column_and_stay_plain_text(cli):
    Path("own.py").write_text(
        "from torch_prime_sr import Lattice, hamiltonians, models, observables, samplers\n"
        "def build(variance=1):\n"
        "    ring = hamiltonians.TransverseFieldIsing(Lattice.chain(4), variance)\n"
        "    named = dict.fromkeys(['$x^$', '=1+1', 'status'], observables.Magnetization(ring))\n"
        "    return models.RBM(4), ring, samplers.SpinSampler(ring), named\n"
    )
    assert cli(f"scan custom own.py {SMALL} --vary variance 7 9 --observe $x^$ =1+1 status --out scan")[0] == 0
    assert [(row["varied_variance"], float(row["variance"]) < 100) for row in table()] == [("7", True), ("9", True)]
    assert {"$x^$", "observed_=1+1", "observed_status"} < table()[0].keys()
