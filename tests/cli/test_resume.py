"""Faults that a long run meets. Those that need a real process get one."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.cli.test_run import result
from tests.helpers import exact_energy, flat
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.runs import load_run

ROOT = Path(__file__).parents[2]
SMALL = "--walkers 30 --eval-batches 3 --burn-in 20"
ISING = f"run tfi --lattice chain:6 --alpha 1 {SMALL}"
HELIUM = f"run molecule He --pretrain-steps 5 {SMALL}"


def rows(folder):
    return RunFolder(Path(folder)).read_metrics()


def assert_identical(folder, other):
    assert result(folder) == result(other)
    assert torch.equal(flat(load_run(folder).model), flat(load_run(other).model))
    assert [(row["step"], row["energy"]) for row in rows(folder)] == [
        (row["step"], row["energy"]) for row in rows(other)
    ]
    events = EventAccumulator(f"{folder}/tensorboard", purge_orphaned_data=False).Reload().Scalars("energy")
    assert [event.step for event in events] == list(range(1, result(other)["steps"] + 1))


@pytest.fixture
def start(cli):
    """Start an endless run in a process of its own, and return it once it has taken some steps."""
    processes = []

    def start(flags="", run=ISING):
        command = [sys.executable, "-m", "torch_prime_sr", *f"{run} --steps 100000 --out run {flags}".split()]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        processes.append(subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True))
        deadline = time.monotonic() + 120
        while len(rows("run")) < 5:
            assert processes[-1].poll() is None, processes[-1].stderr.read()
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stderr.close()


@pytest.mark.slow
@pytest.mark.parametrize("command", [ISING, HELIUM])
def test_a_finished_run_at_a_numeric_rate_is_extended_bit_for_bit(cli, command):
    command += " --lr 0.02"
    cli(f"{command} --steps 7 --out whole")
    cli(f"{command} --steps 3 --out run")
    for words in ("--steps 7", ""):
        assert cli(f"resume run {words}")[0] == 0
        assert_identical("run", "whole")
    assert "at step 7 already" in cli("resume run --steps 5")[2]


def test_an_extended_run_takes_up_the_cooldown_of_its_new_length(cli):
    cli(f"{ISING} --steps 10 --out run")
    before = rows("run")
    assert "cooldown now ends at step 40" in cli("resume run --steps 40")[1]
    assert rows("run")[:10] == before
    for row in rows("run")[10:]:
        share = row["step_norm"] / row["trust_radius"] / min(1, (41 - row["step"]) / 28)
        assert share == pytest.approx(1) if row["constrained"] else share < 1
    assert any(row["constrained"] for row in rows("run")[10:])


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_process_is_resumed_bit_for_bit_and_never_shares_its_folder(cli, start, number):
    # Saving at every step makes it likely that the kill lands in a write.
    steady = "--schedule inverse-time"  # The total changes below, which would move a cooldown.
    process = start(f"{steady} --checkpoint-every {1 if number == signal.SIGKILL else 99999}")
    assert "in use by another process" in cli("resume run")[2]
    process.send_signal(number)
    errors = process.communicate(timeout=60)[1]
    if number == signal.SIGTERM:
        assert process.returncode == 143
        assert errors.endswith("prime-sr resume run\n")
        assert load_run("run").steps == len(rows("run"))
    total = len(rows("run")) + 2
    assert cli(f"resume run --steps {total}")[0] == 0
    cli(f"{ISING} {steady} --steps {total} --out whole")
    assert_identical("run", "whole")


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: data[:9000] + bytes(500) + data[9500:]]
)
def test_a_damaged_checkpoint_yields_to_the_one_before(cli, damage):
    cli(f"{ISING} --steps 6 --checkpoint-every 3 --out whole")
    shutil.copytree("whole", "run")
    newest = Path("run/checkpoints/step-00000006.ckpt")
    newest.write_bytes(damage(newest.read_bytes()))
    with Path("run/metrics.csv").open("a") as file:
        file.write("7,-1.2")
    status, output, errors = cli("resume run")
    assert (status, "at step 3 of 6" in output, "is damaged" in errors) == (0, True, True)
    assert_identical("run", "whole")
    for path in Path("run/checkpoints").glob("*.ckpt"):
        path.write_bytes(b"")
    assert "Every checkpoint" in cli("resume run")[2]
    assert len(rows("run")) == 6


def test_resume_refuses_an_edited_config_or_a_run_without_its_checkpoints(cli):
    cli(f"{ISING} --steps 3 --out run")
    before, config = result("run"), Path("run/config.yaml")
    text = config.read_text()
    config.write_text(text.replace("field: 1.0", "field: 2.0"))
    assert all("trained with 1.0" in cli(f"{command} run")[2] for command in ("resume", "evaluate"))
    config.write_text(text)
    shutil.rmtree("run/checkpoints")
    assert "lost its checkpoints" in cli("resume run")[2]
    assert (result("run"), len(rows("run"))) == (before, 3)


@pytest.mark.slow
def test_a_full_disk_damages_nothing(cli, monkeypatch):
    def fail_for_checkpoints(descriptor):
        if list(Path("run/checkpoints").glob(".*partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cli(f"{ISING} --lr 0.02 --steps 6 --out whole")
    cli(f"{ISING} --lr 0.02 --steps 4 --checkpoint-every 2 --out run")
    before = {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_for_checkpoints)
        status, _, errors = cli("resume run --steps 6")
    assert (status, "No space left" in errors, "prime-sr resume run" in errors) == (2, True, True)
    assert {path: path.read_bytes() for path in Path("run/checkpoints").iterdir()} == before
    cli("resume run")
    assert_identical("run", "whole")


@pytest.mark.filterwarnings("default")
def test_recoveries_are_counted_and_their_limit_keeps_the_checkpoint(cli, monkeypatch):
    healthy, calls = TransverseFieldIsing.local_energy, []

    def spoilt(self, model, samples):
        calls.append(1)
        return healthy(self, model, samples) * (torch.nan if 6 <= len(calls) <= 13 else 1)

    monkeypatch.setattr(TransverseFieldIsing, "local_energy", spoilt)
    status, _, errors = cli(f"{ISING} --lr 0.02 --steps 8 --checkpoint-every 1 --max-recoveries 0 --out run")
    assert (status, "max_recoveries=0" in errors, load_run("run").steps) == (1, True, 3)
    status, _, errors = cli("resume run --max-recoveries 2")
    assert (status, "recovery 1 of 2" in errors, result("run")["recoveries"]) == (0, True, 1)


@pytest.mark.slow
def test_evaluate_samples_the_trained_wavefunction_again(cli):
    cli(f"{ISING} --steps 20 --out run")
    before, run = result("run"), load_run("run")
    first, second = (json.loads(cli(f"evaluate run --eval-batches 60 --seed {seed} --json")[1]) for seed in (0, 1))
    assert first["energy"] != second["energy"]
    assert first["energy"] == pytest.approx(exact_energy(run.model, run.hamiltonian), abs=4 * first["error"])
    assert result("run") == before
    assert all("not a run folder" in cli(f"{command} elsewhere")[2] for command in ("evaluate", "resume"))


@pytest.mark.slow
def test_two_devices_save_on_a_signal_and_resume_on_one(cli, start, monkeypatch):
    Path("job [1] 100%").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("job [1] 100%").absolute()))
    process = start("--devices 2")
    process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in errors, errors.count("prime-sr resume run")) == (130, False, 1)
    done = load_run("run")
    assert (done.steps, len(done.sampler.state_dict()["streams"])) == (len(rows("run")), 2)
    assert cli(f"resume run --devices 1 --steps {done.steps + 2}")[0] == 0
    assert result("run")["steps"] == len(rows("run")) == done.steps + 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="finds the ranks through /proc")
def test_a_rank_that_dies_ends_the_job_with_an_error(start):
    process = start("--devices 2")
    ranks = [path.parent.name for path in Path("/proc").glob("[0-9]*/stat") if parent_of(path) == process.pid]
    ranks = [rank for rank in ranks if b"spawn_main" in Path("/proc", rank, "cmdline").read_bytes()]
    os.kill(max(map(int, ranks)), signal.SIGKILL)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "died of signal 9" in errors, "Traceback" in errors) == (1, True, False)
    assert not any(Path("/proc", rank).exists() for rank in ranks)


def parent_of(stat):
    try:
        return int(stat.read_text().rpartition(")")[2].split()[1])
    except OSError:
        return None


def test_a_checkpoint_of_a_later_release_is_refused_and_kept(cli):
    cli(f"{ISING} --steps 2 --out run")
    path = Path("run/checkpoints/step-00000002.ckpt")
    torch.save(torch.load(path, weights_only=True) | {"prime_sr": {"version": 99}}, path)
    assert "Upgrade torch-prime-sr" in cli("resume run --steps 3")[2]
    assert path.exists()


@pytest.mark.slow
def test_ranks_share_a_users_walkers_and_none_writes_on_once_the_supervisor_is_killed(start):
    shutil.copy(ROOT / "examples/bosons.py", ".")
    process = start("--devices 2 --walkers 9 --checkpoint-every 2", "run custom bosons.py")
    process.kill()
    process.communicate(timeout=20)  # Ends only when every process that shares its standard error has.
    state = load_run("run").sampler.state_dict()
    assert (len(state["streams"]), state["walkers"].sum(1).tolist()) == (2, [5] * 9)


@pytest.mark.parametrize("number", [errno.ENOSYS, 524])
def test_a_file_system_without_locks_gets_a_warning(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="without locks"), RunFolder(tmp_path).locked():
        pass
