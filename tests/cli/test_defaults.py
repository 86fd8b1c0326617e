"""The defaults that go with an optimizer and a rate."""

from pathlib import Path

import pytest

from tests.cli.test_resume import ISING, rows
from torch_prime_sr._cli.arguments import run_config

AUTO, PAPER = ("auto", "cooldown", 0.0225), (0.02, "inverse-time", 1e-3)


def step_settings(words):
    config = run_config(words.split())
    return config.lr, config.schedule, config.norm_constraint


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("tfi --lattice chain:4", AUTO),
        ("molecule He --lr auto", AUTO),
        ("tfi --lattice chain:4 --lr 0.02", PAPER),
        ("tfi --lattice chain:4 --optimizer minsr", PAPER),
        ("tfi --lattice chain:4 --optimizer spring --schedule cooldown", (0.02, "cooldown", 1e-3)),
        ("tfi --lattice chain:4 --lr-decay 0.01", ("auto", "inverse-time", 0.0225)),
        ("--preset tfi-10x10-h2", PAPER),
        ("--preset tfi-10x10-h2 --lr auto", AUTO),
        ("--preset N2 --lr auto --norm-constraint 1e-3", ("auto", "cooldown", 1e-3)),
        ("--preset N2 --optimizer spring", (0.002, "inverse-time", 1e-3)),
        ("--preset N2 --optimizer adam", (0.003, "inverse-time", 1e-3)),
    ],
)
def test_each_rate_brings_its_own(words, expected):
    assert step_settings(words) == expected


def test_a_stored_config_can_start_a_run_of_the_other_kind(cli):
    cli(f"{ISING} --steps 1 --out run")
    assert step_settings("--config run/config.yaml") == AUTO
    assert step_settings("--config run/config.yaml --lr 0.02") == PAPER
    assert step_settings("--config run/config.yaml --optimizer spring") == PAPER
    first = Path(__file__).parents[1] / "stored/v1/lattice/config.yaml"
    assert (step_settings(f"--config {first}"), step_settings(f"--config {first} --lr auto")) == (PAPER, AUTO)


def test_a_config_of_version_1_keeps_the_defaults_that_it_relied_on(tmp_path):
    path = tmp_path / "old.yaml"
    path.write_text("version: 1\nsystem: tfi\nlattice: chain:4\nmodel: symmetric-rbm\ncomplex: true\nalpha: 3\n")
    config = run_config(["--config", str(path)])
    assert (config.lr, config.schedule, config.alpha, config.damping, config.steps) == (*PAPER[:2], 3, 0.05, 1500)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--optimizer spring --lr auto", "Give 'spring' a number"),
        ("--lr fast", "auto or a positive number"),
        ("--schedule cooldown --lr-decay 0.1", "would ignore it"),
        ("--optimizer adam --damping 0.1", "would ignore them"),
    ],
)
def test_settings_that_do_not_go_together_get_one_line(cli, flags, cause):
    status, _, errors = cli(f"{ISING} {flags}")
    assert (status, errors.count("\n"), cause in errors) == (2, 1, True)


def test_adam_trains_resumes_and_is_drawn(cli):
    assert cli(f"{ISING} --optimizer adam --lr 0.03 --steps 10 --out run")[0] == cli("resume run --steps 60")[0] == 0
    assert sum(row["relative_error"] for row in rows("run")[-10:]) / 10 < 0.03
    assert cli("plot run")[0] == 0
    assert Path("run/convergence.png").exists()


@pytest.mark.filterwarnings("ignore:The walkers are not")
def test_a_run_says_why_it_chose_each_default(cli):
    output = cli("run tfi --lattice chain:3 --steps 1 --walkers 10 --eval-batches 2 --lr 0.02")[1]
    assert "Chosen: model rbm, power 2.0, moves simple, since a numeric lr asks for the paper's method" in output
    assert "steps" not in "".join(line for line in output.splitlines() if line.startswith("Chosen"))
