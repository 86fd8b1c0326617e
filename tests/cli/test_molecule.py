import sys
from pathlib import Path

import pytest

from tests.cli.test_run import TINY, result


@pytest.mark.slow
def test_hydrogen_reaches_chemical_accuracy(cli):
    status, output, _ = cli(
        "run molecule H --steps 100 --walkers 100 --pretrain-steps 100 --burn-in 100 --eval-batches 40 --out run"
    )
    assert status == 0
    assert "mHa" in output
    assert "multiplicity=2" in output
    assert result("run")["energy"] == pytest.approx(-0.5, abs=1.6e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_a_file_is_kept_with_the_run_and_missing_pyscf_is_explained(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscf", None)
    Path("scan.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.7\n2\n\nH 0 0 0\nH 0 0 0.74085\n")
    status, _, errors = cli(f"run molecule scan.xyz --frame 1 --burn-in 10 --out first {TINY}")
    assert status == 0
    assert "pip install pyscf" in errors
    assert "pretrain_steps: 0" in Path("first/config.yaml").read_text()
    assert result("first")["reference"] == -1.174475714
    Path("scan.xyz").unlink()
    cli("run --config first/config.yaml --out second")
    assert result("second") == result("first")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "molecule"),
        ("Benzene", "Unknown molecule 'Benzene'"),
        ("missing.xyz", "No such file"),
        ("LiH --multiplicity 2", "cannot go together"),
        ("LiH --walkers 10000000 --width 4096", "GB"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_folder(cli, words, message):
    status, _, errors = cli(f"run molecule {words}")
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors
    assert not any(Path().iterdir())


def test_a_run_refuses_to_go_on_with_other_atoms(cli):
    Path("h2.xyz").write_text("H 0 0 0\nH 0 0 0.74\n")
    cli("run molecule h2.xyz --steps 1 --walkers 8 --burn-in 1 --eval-batches 2 --pretrain-steps 0 --out run")
    Path("run/h2.xyz").write_text("H 0 0 0\nH 0 0 0.75\n")
    assert all("The molecule has changed" in cli(command)[2] for command in ("resume run --steps 2", "evaluate run"))
