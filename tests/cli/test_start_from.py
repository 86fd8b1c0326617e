import shutil
from pathlib import Path

import pytest
import torch

from tests.cli.test_resume import HELIUM, ISING, ROOT, assert_identical, rows
from tests.cli.test_run import result
from torch_prime_sr.runs import load_run

STILL = "--steps 1 --lr 1e-9 --burn-in 0 --proposals 1"


@pytest.mark.slow
def test_a_run_takes_the_model_and_the_walkers_and_then_needs_neither(cli):
    cli(f"{ISING} --steps 60 --power 2 --out first")
    assert "with its walkers" in cli(f"{ISING} {STILL} --start-from first --walkers 60 --seed 1 --out run")[1]
    assert rows("run")[0]["energy"] == pytest.approx(result("first")["energy"], abs=0.1)
    before, after = (load_run(name).sampler.state_dict()["walkers"] for name in ("first", "run"))
    assert ((after != before.repeat(2, 1)).sum(1) <= 1).all()
    shutil.rmtree("first")
    assert cli("run --config run/config.yaml --out again")[0] == 0
    assert_identical("again", "run")


def test_walkers_of_another_sector_are_left_behind(cli):
    command = ISING.replace("tfi", "heisenberg")
    cli(f"{command} --steps 1 --out first")
    assert "with new walkers" in cli(f"{command} --steps 1 --magnetization 2 --start-from first --out run")[1]
    assert (load_run("run").sampler.state_dict()["walkers"].sum(1) == 2).all()


def test_electrons_follow_their_nucleus_and_nothing_is_pretrained(cli):
    cli(f"{HELIUM} --steps 1 --out first")
    Path("far.xyz").write_text("He 0 0 30\n")
    output = cli(f"{HELIUM.replace('He', 'far.xyz')} {STILL} --unit bohr --start-from first --out run")[1]
    assert "Pretraining" not in output
    centre = load_run("run").sampler.state_dict()["walkers"].mean((0, 1))
    torch.testing.assert_close(centre, torch.tensor([0.0, 0.0, 30.0]), atol=1, rtol=0)
    assert "it has elements ['He'], and this run has ['Li']" in cli("run molecule Li --charge 1 --start-from first")[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha 1", "alpha 0.5", "Build this one alike or larger"),
        ("chain:6", "square:2x3", "it has lattice 'chain:6'"),
        ("tfi", "heisenberg", "it has system 'tfi'"),
        ("--alpha", "--model symmetric-rbm --alpha", "it has model 'rbm'"),
        ("first", "nowhere", "not a run folder"),
        ("first", "first/metrics.csv", "not a run's folder or start.pt"),
    ],
)
def test_a_mismatch_is_refused_by_name_before_anything_is_written(cli, old, new, message):
    cli(f"{ISING} --steps 1 --out first")
    status, _, errors = cli(f"{ISING} --start-from first --out run".replace(old, new))
    assert (status, errors.count("\n"), Path("run").exists()) == (2, 1, False)
    assert message in errors


def test_a_sweep_starts_from_a_run_of_the_first_release_and_is_known_again(cli):
    shutil.copytree(ROOT / "tests/stored/v1/sweep/prime-sr_lr-0.02_seed-0", "first")
    command = "sweep heisenberg --lattice chain:4 --alpha 1 --walkers 8 --steps 1 --eval-batches 2 --seeds 0 1"
    assert cli(f"{command} --start-from first")[1].count("Starting from the parameters of first") == 2
    assert "2 finished" in cli(f"{command} --start-from first")[1]
    assert "has start_from" in cli(command)[2]


def test_a_model_without_parameters_for_sites_carries_over_to_a_larger_lattice(cli):
    Path("net.py").write_text(
        "from torch import nn\n"
        "class Net(nn.Conv1d):\n"
        "    def __init__(self):\n"
        "        super().__init__(1, 2, 3, padding=1, padding_mode='circular')\n"
        "    def forward(self, x):\n"
        "        return super().forward(x[:, None]).cos().sum((1, 2))\n"
    )
    command = f"run tfi {STILL} --walkers 16 --eval-batches 2 --model net.py:Net"
    cli(f"{command} --lattice chain:4 --out small")
    assert "with new walkers" in cli(f"{command} --lattice chain:8 --start-from small --out large")[1]
    torch.testing.assert_close(load_run("large").model.weight, load_run("small").model.weight)
    cli(f"{ISING} --steps 1 --out rbm")
    assert "of shape (6, 6)" in cli(f"{ISING} --lattice chain:8 --start-from rbm")[2]
