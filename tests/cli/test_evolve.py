import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.dynamics.test_evolve import exact
from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.operators import sx
from torch_prime_sr.runs import load_run

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:The evolution should not")
RING = "run tfi --lattice chain:4 --field 2 --alpha 2 --walkers 200 --steps 30 --eval-batches 2 --out run"
QUENCH = "evolve run --set field=1 --every 0.1 --observe magnetization-x --eval-batches 10"


def column(folder, name):
    return [float(row[name]) for row in csv.DictReader(Path(folder, "evolution.csv").read_text().splitlines())]


def assert_follows_the_quench(folder):
    after = TransverseFieldIsing(Lattice.chain(4))
    expected = exact(
        load_run("run").model, after, column(folder, "time"), sum(sx(after.space, i) for i in range(4)) / 2
    )
    np.testing.assert_allclose(column(folder, "magnetization-x"), expected, atol=0.04)
    assert expected[0] - expected[-1] > 0.1


@pytest.mark.slow
@pytest.mark.pictures
def test_a_real_model_follows_a_quench_and_resumes_exactly(cli):
    cli(RING)
    assert cli(f"{QUENCH} --time 0.3 --out whole")[0] == cli(f"{QUENCH} --time 0.1 --out parts")[0] == 0
    assert cli(f"{QUENCH} --time 0.3 --out parts")[0] == 0
    assert_follows_the_quench("whole")
    assert Path("whole/evolution.png").stat().st_size > 10_000
    shutil.rmtree("run")
    assert cli("resume parts")[0] == 0
    assert Path("parts/evolution.csv").read_text() == Path("whole/evolution.csv").read_text()
    assert len(EventAccumulator("parts/tensorboard").Reload().Scalars("magnetization-x")) == 4


@pytest.mark.slow
def test_it_runs_on_a_gpu(cli, stand_in):
    cli(f"{RING} --accelerator cpu")
    assert cli(f"{QUENCH} --time 0.3 --accelerator cuda --out quench")[0] == 0
    assert_follows_the_quench("quench")


@pytest.mark.slow
def test_two_ranks_share_it(cli):
    cli(RING)
    assert cli(f"{QUENCH} --time 0.3 --devices 2 --out quench")[0] == 0
    assert_follows_the_quench("quench")


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        "hubbard --lattice chain:4 --electrons 1 1 --width 4",
        "hubbard --lattice chain:4 --electrons 1 1 --width 4 --model backflow",
        "bose-hubbard --lattice chain:3 --model symmetric-rbm --alpha 1",
    ],
)
def test_other_models_gain_a_phase_and_keep_their_energy(cli, system):
    cli(f"run {system} --walkers 100 --steps 5 --eval-batches 2 --out run")
    assert cli("evolve run --set interaction=2 --time 0.02 --every 0.02 --eval-batches 5 --out quench")[0] == 0
    assert abs(column("quench", "energy_drift")[-1]) < 5 * max(column("quench", "energy_error"))


def test_bad_input_is_refused_before_anything_is_written(cli):
    cli(RING.replace("30", "1"))
    for words, message in {
        "--set lattice=chain:6 --time 1": "would change the space",
        "--set feild=1 --time 1": "It can set",
        "--set field --time 1": "NAME=VALUE",
        "--set field=strong --time 1": "Invalid field",
        "--time -1": "--time",
        "--time 1 --observe dipole": "Cannot observe",
    }.items():
        status, _, errors = cli(f"evolve run {words} --out quench")
        assert (status, message in errors, Path("quench").exists()) == (2, True, False), errors
    Path("run/result.json").unlink()
    assert "has not finished" in cli("evolve run --time 1")[2]
