import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.test_resume import assert_identical, rows
from torch_prime_sr._runs.callbacks import ProgressBar, Recorder
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._studies.comparison import Outcome, as_table
from torch_prime_sr._studies.comparison_plot import comparison_figure
from torch_prime_sr._systems.table import validate
from torch_prime_sr._systems.units import PAULI

PROBLEM = "tfi --lattice chain:6 --alpha 1 --walkers 30 --eval-batches 3 --burn-in 20 --steps 4 --checkpoint-every 2"
SWEEP = f"sweep {PROBLEM} --out sweep"


def statuses():
    with Path("sweep/results.csv").open() as file:
        return {row["run"]: row["status"] for row in csv.DictReader(file)}


@pytest.mark.slow
@pytest.mark.pictures
def test_an_interrupted_sweep_picks_up_and_matches_single_runs(cli, monkeypatch):
    record, steps = Recorder.on_train_batch_end, []

    def record_then_stop(self, trainer, *rest):
        record(self, trainer, *rest)
        steps.append(trainer.global_step)
        if len(steps) == 7:
            raise OSError("The disk is gone")

    monkeypatch.setattr(Recorder, "on_train_batch_end", record_then_stop)
    assert "Repeat the command" in cli(f"{SWEEP} --momenta 0.5 --seeds 3 4")[2]
    status, output, _ = cli(f"{SWEEP} --momenta 0.5 --seeds 3 4")
    assert status == 0
    assert steps == [1, 2, 3, 4, 1, 2, 3, 3, 4, *[1, 2, 3, 4] * 2]
    assert output.count("2 finished") == 2
    assert Path("sweep/comparison.png").read_bytes().startswith(b"\x89PNG")
    cli(f"run {PROBLEM} --optimizer spring --momentum 0.5 --seed 3 --out single")
    assert_identical("sweep/spring-0.5_lr-0.02_seed-3", "single")


def test_a_diverged_run_is_recorded_and_not_run_again(cli):
    command = f"{SWEEP} --steps 12 --norm-constraint null --lrs 1.7e308 0.02"
    status, output, _ = cli(command)
    assert (status, output.count("1 diverged")) == (0, 1)
    assert statuses() == {"prime-sr_lr-1.7e+308_seed-0": "diverged", "prime-sr_lr-0.02_seed-0": "finished"}
    assert json.loads(Path("sweep/prime-sr_lr-1.7e+308_seed-0/diverged.json").read_text())["steps"] < 12
    assert "Run 1" not in cli(command)[1]


def test_a_blow_up_on_the_very_last_step_counts_as_diverged(cli, monkeypatch):
    def ruin_the_last_step(self, trainer, module, *_):
        if trainer.global_step == 4:
            module.model.visible_bias.data.copy_(torch.tensor([9.0, -9.0] * 3))

    monkeypatch.setattr(ProgressBar, "on_train_batch_end", ruin_the_last_step)
    assert "1 diverged" in cli(f"{SWEEP} --field 4")[1]
    assert "very last" in json.loads(Path("sweep/prime-sr_lr-0.02_seed-0/diverged.json").read_text())["reason"]
    assert cli(f"run {PROBLEM} --field 4 --out run")[0] == 1
    assert not Path("run/result.json").exists()
    assert [path.name for path in RunFolder(Path("run")).saved_checkpoints()] == ["step-00000002.ckpt"]


def test_a_model_file_that_is_edited_during_a_sweep_stops_it(cli, monkeypatch):
    model, source = Path("net.py"), "from torch_prime_sr.models import RBM\nclass Net(RBM): pass\n"
    model.write_text(source)
    monkeypatch.setattr(ProgressBar, "on_train_batch_end", lambda *_: model.write_text(f"{source}# changed\n"))
    status, _, errors = cli(f"{SWEEP.replace('--alpha 1', '--model net.py:Net')} --seeds 0 1")
    assert status == 2
    assert "changed during the sweep" in errors
    assert not Path("sweep/prime-sr_lr-0.02_seed-1").exists()


def test_more_steps_extend_a_sweep_and_other_settings_are_refused(cli):
    cli(SWEEP)
    before = rows("sweep/prime-sr_lr-0.02_seed-0")
    assert "has field 1.0, and this sweep has 2.0" in cli(f"{SWEEP} --field 2")[2]
    assert cli(f"{SWEEP} --steps 6")[0] == 0
    assert "at step 6 already" in cli(SWEEP)[2]
    assert rows("sweep/prime-sr_lr-0.02_seed-0")[:-2] == before


def test_a_run_that_another_process_holds_is_left_to_it(cli):
    busy = RunFolder(Path("sweep/prime-sr_lr-0.02_seed-0"))
    busy.path.mkdir(parents=True)
    with busy.locked():
        assert "Run 1 of 2 is left to the process" in cli(f"{SWEEP} --seeds 0 1")[1]
    assert not busy.config.exists()
    assert "2 finished" in cli(f"{SWEEP} --seeds 0")[1]


def test_a_changed_model_file_is_refused_and_more_batches_evaluate_again(cli):
    command, model = SWEEP.replace("--alpha 1", "--model net.py:Net"), Path("net.py")
    model.write_text("from torch_prime_sr.models import RBM\nclass Net(RBM): pass\n")
    cli(command)
    assert cli(command)[1].splitlines()[1:3] != cli(f"{command} --eval-batches 30")[1].splitlines()[-3:-1]
    model.write_text(f"{model.read_text()}# changed\n")
    assert "model file digest" in cli(f"{command} --seeds 1")[2]


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"recoveries": 1}, "diverged"),
        ({"mixing": False}, "not mixing"),
        ({"energy": -20}, "below the ground state"),
        ({"energy": -20, "reference_source": "quantum Monte Carlo"}, "below the ground state"),
        ({"energy": -20, "reference_source": "variational"}, "finished"),
    ],
)
def test_doubtful_results_are_marked(cli, change, status):
    cli(f"run {PROBLEM} --out run")
    folder = RunFolder(Path("run"))
    folder.result.write_text(json.dumps(json.loads(folder.result.read_text()) | change))
    assert Outcome.read(folder, 4).status == status


@pytest.mark.slow
def test_a_molecule_from_a_file_is_known_again_by_its_contents(cli):
    command = "sweep molecule h2.xyz --steps 1 --walkers 8 --burn-in 1 --eval-batches 2 --pretrain-steps 0"
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.74\n")
    assert cli(command)[0] == cli(f"{command} --seeds 0 1")[0] == 0
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.8\n")
    assert "cannot be compared" in cli(command)[2]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--momenta 0.5 1.5", "Invalid momentum '1.5'"),
        ("--optimizers sgd", "Invalid optimizer"),
        ("--optimizers minsr --momenta 0.5", "is for spring"),
        ("--momentum 0.5", "would ignore it"),
        ("--seed 1 --seeds 2 3", "contradict"),
        ("--max-recoveries 2", "recovery off"),
        ("--reference nan", "--reference"),
    ],
)
def test_bad_sweeps_are_refused_before_anything_is_written(cli, flags, cause):
    status, _, errors = cli(f"{SWEEP} {flags}")
    assert status == 2
    assert cause in errors
    assert not Path("sweep").exists()


def outcome(momentum, energy, error=0.001):
    optimizer = {} if momentum is None else {"optimizer": "spring", "momentum": momentum}
    config = validate({"system": "tfi", "lattice": "chain:4", "lr": 0.02, **optimizer})
    result = {} if energy is None else {"energy": energy, "error": error}
    return Outcome(config, RunFolder(Path()), "finished" if result else "diverged", result)


def test_the_table_compares_with_the_best_fixed_momentum():
    runs = [outcome(None, -9.5), outcome(None, -9.7), outcome(0, -9), outcome(0.9, -9.8), outcome(0.9, None)]
    table = as_table(runs, -10, PAULI)
    assert "-9.600000 ± 0.100000  4.00e-02 ± 1.00e-02" in table
    assert "1 diverged, 1 finished" in table
    assert "error is 2.00 ± 0.50 times that of the best fixed momentum (spring 0.9). Beware: spring 0.9" in table
    for unresolved in (None, -9.801):
        assert "is +2.00e-01 ± 1.0e-01" in as_table(runs, unresolved, PAULI)


def test_the_verdict_claims_no_more_than_the_runs_show():
    impossible = replace(outcome(0, -10.5), status="below the ground state")
    assert "error is 2.00" in as_table([outcome(None, -9.8), outcome(0, -9.9), impossible], -10, PAULI)
    assert "is -2.00e-01" in as_table([outcome(None, -10.1), outcome(0, -9.9)], -10, PAULI)
    pair = [outcome(None, -9.8), outcome(0, -9.9)]
    assert "With one seed" in as_table(pair, -10, PAULI)
    assert "With one seed" not in as_table(2 * pair, -10, PAULI)


@pytest.mark.slow
@pytest.mark.pictures
def test_the_figure_has_a_row_for_each_problem_and_the_spread_over_seeds(cli):
    cli(f"{SWEEP} --seeds 0 1")
    cli(f"run {PROBLEM} --field 2 --lr 0.02 --out other")
    seeds = [RunFolder(path) for path in Path("sweep").glob("prime*")]
    error, momentum, rate, damping, other, *_ = comparison_figure([*seeds, RunFolder(Path("other"))], 1, None).axes
    assert (error.get_yscale(), error.get_title()[-9:], other.get_title()[-9:]) == ("log", "field 1.0", "field 2.0")
    for axes, name in {
        error: "relative_error",
        momentum: "momentum",
        rate: "learning_rate",
        damping: "damping",
    }.items():
        logged = np.array([[row[name] for row in seed.read_metrics()] for seed in seeds])
        np.testing.assert_allclose(axes.lines[0].get_ydata(), logged.mean(0))
        band = axes.collections[0].get_paths()[0].vertices[:, 1]
        np.testing.assert_allclose([band.min(), band.max()], [logged.min(), logged.max()])

    assert error.lines[0].get_label() == "prime-sr (2 seeds)"
    assert comparison_figure(2 * seeds[:1], 1, None).axes[0].lines[0].get_label() == "prime-sr (2 runs)"

    assert cli("plot . --out all.pdf")[0] == 0
    assert Path("all.pdf").read_bytes().startswith(b"%PDF")
    assert "different Hamiltonians" in cli("plot sweep other --reference -7")[2]
    assert "holds no run" in cli("plot nowhere")[2]
    assert "must end in" in cli("plot sweep --out sweep/results.csv")[2]


@pytest.mark.slow
def test_the_automatic_rate_and_adam_stand_beside_the_fixed_momenta(cli):
    command = f"{SWEEP} --optimizers prime-sr spring adam --lrs auto"
    status, output, _ = cli(command)
    names = {"prime-sr_lr-auto_seed-0", "spring-0.9_lr-0.02_seed-0", "adam_lr-0.003_seed-0"}
    assert (status, set(statuses())) == (0, names)
    assert "At lr auto, PRIME-SR's" in output
    assert "(spring 0.9 at lr 0.02)" in output
    assert cli(command)[0] == cli(f"run {PROBLEM} --power 2 --moves simple --out run")[0] == 0
    assert_identical("sweep/prime-sr_lr-auto_seed-0", "run")
    axes = comparison_figure([RunFolder(Path("sweep", name)) for name in names], 1, None).axes
    assert [len(each.lines) for each in axes] == [3, 2, 3, 2]


def test_a_sweep_that_began_with_the_symmetric_rbms_first_defaults_goes_on_with_them(cli):
    command = SWEEP.replace("--alpha 1", "--model symmetric-rbm")
    assert cli(f"{command} --alpha 8 --norm-constraint 3e-4")[0] == cli(f"{command} --seeds 0 1")[0] == 0
    added = RunFolder(Path("sweep/prime-sr_lr-0.02_seed-1")).read_config()
    assert (added.alpha, added.norm_constraint) == (8, 3e-4)
    assert "cannot be compared" in cli(f"{command} --alpha 16")[2]
