"""These runs have a clock of their own, which their sampler and Hamiltonian move on."""

import re
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.cli.test_resume import rows
from tests.cli.test_run import result
from torch_prime_sr._runs import pace
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import LatticeSampler
from torch_prime_sr.training import _metrics

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not")
RING = "tfi --lattice chain:4 --alpha 1 --walkers 16 --burn-in 4"


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(time, "time", lambda: 1e9 + clock.now)
    for module in (pace, _metrics):
        monkeypatch.setattr(module, "time", SimpleNamespace(time=time.time, perf_counter=lambda: clock.now))

    def slow_down(owner, name, seconds):
        method = getattr(owner, name)

        def slowed(*arguments):
            clock.now += seconds
            return method(*arguments)

        monkeypatch.setattr(owner, name, slowed)

    slow_down(LatticeSampler, "_weighted", 2)
    slow_down(TransverseFieldIsing, "local_energy", 3)
    return clock


@pytest.mark.slow
@pytest.mark.parametrize("words", ["", "--optimizer spring --observe v-score", "--eval-batches 40"])
def test_a_run_fills_its_minutes_and_is_the_run_of_its_stored_steps(cli, clock, words):
    assert cli(f"run {RING} {words} --minutes 15 --out timed")[0] == 0
    assert clock.now == pytest.approx(900, rel=0.12)
    config = Path("timed/config.yaml").read_text()
    assert f"steps: {len(rows('timed'))}\nminutes: null" in config
    assert ("eval_batches: 40" in config) == ("40" in words)
    cli("run --config timed/config.yaml --out again")
    assert result("again") == result("timed")


@pytest.mark.slow
def test_the_forecast_comes_early_and_holds(cli, clock):
    output = cli(f"run {RING} --steps 200 --eval-batches 100")[1]
    assert 60 * float(re.search(r"will take about (\S+) min", output)[1]) == pytest.approx(clock.now, rel=0.12)


@pytest.mark.slow
def test_a_finished_run_can_be_given_more_minutes(cli, clock):
    cli(f"run {RING} --steps 10 --eval-batches 200 --out run")
    start = clock.now
    status, output, _ = cli("resume run --minutes 10")
    assert (status, "cooldown now ends" in output) == (0, False)
    assert clock.now - start == pytest.approx(600, rel=0.15)
    assert result("run")["steps"] == len(rows("run")) > 50


@pytest.mark.slow
@pytest.mark.parametrize("study", [f"scan {RING} --vary field 2 1", f"sweep {RING} --seeds 0 1"])
def test_each_run_of_a_study_gets_the_minutes_once(cli, clock, study):
    assert "unfinished" not in cli(f"{study} --minutes 6 --out study")[1]
    assert clock.now == pytest.approx(720, rel=0.2)
    assert not re.search("Writing to|Resuming", cli(f"{study} --minutes 6 --out study")[1])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--minutes 2", "leaves no time to train"),
        ("--minutes 9 --steps 5", "Give one of them"),
        ("--minutes 0", "minutes"),
    ],
)
def test_a_bad_budget_is_refused_before_the_run(cli, clock, words, message):
    status, _, errors = cli(f"run {RING} {words}")
    assert (status, errors.count("\n"), list(Path().iterdir())) == (2, 1, [])
    assert message in errors


@pytest.mark.slow
def test_few_minutes_lower_the_walkers_unless_those_are_given(cli, clock):
    words = "run tfi --lattice chain:4 --alpha 1 --burn-in 4 --minutes 10"
    assert "Chosen: walkers" in cli(f"{words} --out free")[1]
    assert 50 < int(re.search(r"walkers: (\d+)", Path("free/config.yaml").read_text())[1]) < 600
    cli(f"{words} --walkers 1000 --out given")
    assert "walkers: 1000" in Path("given/config.yaml").read_text()
