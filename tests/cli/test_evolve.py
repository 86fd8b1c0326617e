import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.dynamics.test_evolve import exact
from torch_prime_sr import Lattice
from torch_prime_sr._runs import evolution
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


OWN_PROBLEM = """
from torch_prime_sr.models import RBM
from torch_prime_sr.operators import sx, sz
from torch_prime_sr.samplers import FullSum
from torch_prime_sr.spaces import Spins

def build(h=1.0):
    space = Spins(2)
    hamiltonian = -h * (sx(space, 0) + sx(space, 1)) - sz(space, 0) * sz(space, 1)
    seven = 0 * sx(space, 0) + 7
    return RBM(space), hamiltonian, FullSum(hamiltonian), {"x_error": seven, "x": sx(space, 0), "time": seven}
"""
BRIEFLY = "evolve run --time 0.01 --every 0.01 --out e"


@pytest.fixture
def own_run(cli):
    Path("own.py").write_text(OWN_PROBLEM)
    assert cli("run custom own.py --steps 3 --out run")[0] == 0


def test_each_observable_keeps_a_column_and_the_v_score_follows_the_quench(cli, own_run):
    output = cli(f"{BRIEFLY} --set h=0 --observe x_error x time v-score")[1]
    assert column("e", "x_error") == column("e", "observed_time") == pytest.approx([7, 7])
    assert (column("e", "observed_x_error"), column("e", "time")) == ([0, 0], [0, 0.01])
    energy = column("e", "energy")[0]
    assert column("e", "v-score")[0] == pytest.approx(2 * (1 / 16 - energy**2) / energy**2)
    assert "Unit of v-score: dimensionless" in output


def test_repeated_settings_and_endless_times_are_refused(cli, own_run):
    assert "gives 'h' twice" in cli(f"{BRIEFLY} --set h=3 h=1")[2]
    assert "gives 'h' twice" in cli("run custom own.py --args h=3 --args h=1")[2]
    assert "at most 1,000,000 times" in cli("evolve run --time 1e300 --every 1e-300 --out e")[2]
    assert not Path("e").exists()


@pytest.mark.parametrize("has_record", [False, True])
def test_a_kill_around_the_first_record_loses_nothing(cli, own_run, monkeypatch, has_record):
    def killed(*arguments, write=evolution._write_record):
        if has_record:
            write(*arguments)
        raise SystemExit(137)

    with monkeypatch.context() as patched:
        patched.setattr(evolution, "_write_record", killed)
        assert cli(BRIEFLY)[0] == 137
    assert cli("resume e" if has_record else BRIEFLY)[0] == 0
    assert column("e", "time") == [0, 0.01]
    shutil.rmtree("e/start")
    errors = cli("resume e")[2]
    assert ("Repeat its 'prime-sr evolve'" in errors, "prime-sr resume" in errors) == (True, False)
    assert cli(BRIEFLY)[0] == 0
