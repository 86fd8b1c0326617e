"""`prime-sr gfmc`."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

from torch_prime_sr._gfmc.plan import Budget
from torch_prime_sr._gfmc.projection import Projection

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not mixing", "ignore:A few rare samples")
ISING = "run tfi --lattice chain:8 --model rbm --alpha 1 --walkers 50 --steps 15 --eval-batches 4 --out run"


def result(name="gfmc.json"):
    return json.loads(Path("run", name).read_text())


def assert_near_the_reference():
    found = result()
    assert found["kind"] == "exact"
    # A busy machine makes the walk short, and its error bar unreliable.
    assert abs(found["energy"] - found["reference"]) < max(5 * found["error"], 0.3)


@pytest.mark.slow
@pytest.mark.pictures
def test_it_writes_its_result_and_plots_and_goes_on_when_it_is_repeated(cli):
    cli(ISING)
    before = Path("run/result.json").read_bytes()
    with mock.patch.object(Budget, "until", return_value=Budget(n_jumps=200_000)):
        status, output, _ = cli("gfmc run --observe structure-factor-z magnetization-x")
    first = result()
    assert status == 0
    assert abs(first["energy"] - first["reference"]) < 4 * first["error"] < 0.2
    assert all(words in output for words in ("exact: the ground-state energy", "forward walking", "extrapolated"))
    methods = {name: found["method"] for name, found in first["observables"].items()}
    assert methods == {"structure-factor-z": "forward walking", "magnetization-x": "extrapolated"}
    assert first["observables"]["magnetization-x"]["mixed"]["mean"] > 0.5
    assert all(Path("run", name).stat().st_size for name in ("gfmc.png", "gfmc-structure-factor-z.png"))

    assert "Going on" in cli("gfmc run --minutes 0.02")[1]
    assert result()["jumps"] > first["jumps"]
    assert result()["observables"].keys() == methods.keys()
    assert Path("run/result.json").read_bytes() == before


@pytest.mark.slow
def test_another_seed_or_more_training_starts_afresh_and_keeps_the_earlier_result(cli):
    cli(ISING)
    cli("gfmc run --minutes 0.01")
    for number, change, cause in ((1, "", "another seed"), (2, "resume run --steps 16", "trained further")):
        earlier = result()
        if change:
            cli(change)
        assert cause in cli("gfmc run --minutes 0.01 --seed 3")[1]
        assert result(f"previous-gfmc-{number}/gfmc.json") == earlier != result()


@pytest.mark.slow
def test_an_interrupted_command_keeps_its_work_and_then_takes_only_the_rest_of_its_time(cli):
    def interrupted(projection, is_timed):
        if Path("run/gfmc.pt").exists():
            raise KeyboardInterrupt
        step(projection, is_timed)

    step = Projection._step
    cli(ISING)
    with mock.patch.object(Projection, "_step", interrupted):
        status, _, errors = cli("gfmc run --minutes 60")
    assert (status, "Repeat the command" in errors, Path("run/gfmc.json").exists()) == (130, True, False)
    state = torch.load("run/gfmc.pt", weights_only=True)
    assert 0 < state["unfinished_seconds"] < 600
    state["projection"]["walkers"] = state["projection"]["walkers"][:200].clone()
    torch.save(state | {"unfinished_seconds": 3598.0}, "run/gfmc.pt")
    assert "Going on" in cli("gfmc run --minutes 60")[1]
    assert_near_the_reference()


@pytest.mark.slow
def test_two_ranks_share_it(cli):
    cli(ISING)
    command = "gfmc run --minutes 0.1 --devices 2 --accelerator cpu"
    done = subprocess.run([sys.executable, "-m", "torch_prime_sr", *command.split()], capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("Energy")) == (0, 1), done.stderr
    assert_near_the_reference()


def test_bad_input_is_refused_before_anything_is_written(cli):
    cli(ISING)
    cli(f"{ISING.replace('--model rbm --alpha 1', '--complex')}-excited --steps 2 --orthogonal-to run")
    for words, cure in [
        ("nowhere", "not a run folder"),
        ("run-excited", "an excited state"),
        ("run --minutes 0", "--minutes must be positive"),
        ("run --seed -1", "--seed must be"),
        ("run --observe nonsense", "This problem offers"),
        ("run --observe renyi2", "cannot measure renyi2"),
    ]:
        status, _, errors = cli(f"gfmc {words}")
        assert (status, cure in errors) == (2, True), errors
    assert not [*Path().glob("*/gfmc*")]
    Path("run/gfmc.pt").write_bytes(b"cut short")
    assert "Remove it to start again" in cli("gfmc run")[2]


@pytest.mark.slow
def test_a_molecule_is_refused_with_what_to_do_instead(cli):
    cli("run molecule H2 --steps 1 --walkers 8 --burn-in 1 --pretrain-steps 0 --eval-batches 2 --out run")
    status, _, errors = cli("gfmc run")
    assert (status, "train it further: prime-sr resume run" in errors) == (2, True)
