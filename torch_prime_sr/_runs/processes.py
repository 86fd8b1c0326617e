"""Training in this process, or in one process for each device under a supervisor."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import torch

from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.problem import Problem, build, choose_device
from torch_prime_sr._runtime.reporting import CommandError, quieten_lightning, run_plainly

_STOPS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name))
# How long the other ranks get to end by themselves once one has ended badly.
_GRACE_SECONDS = 10


def train_and_print(problem: Problem, folder: RunFolder) -> None:
    """Train as one of the ranks, and print the result on the first."""
    from torch_prime_sr._runs.train import train
    from torch_prime_sr.training import DivergenceError

    quieten_lightning()
    try:
        result = train(problem, folder)
    except DivergenceError as error:
        raise CommandError(str(error)) from error
    if result is not None:
        result.warn_if_impossible()
        print(result, flush=True)


def launch(folder: RunFolder, n_ranks: int, lock: int) -> None:
    """Run the folder's config on `n_ranks` processes. Pass signals on, and end them all if one fails.

    The ranks inherit the descriptor `lock`, so the folder stays locked for as long as any of them lives.
    """
    shared = {"OMP_NUM_THREADS": str(max(torch.get_num_threads() // n_ranks, 1)), "WORLD_SIZE": str(n_ranks)}
    shared |= {"NODE_RANK": "0", "GROUP_RANK": "0", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks: list[subprocess.Popen[bytes]] = []

    def pass_on(number: int, _: object) -> None:
        for rank in ranks:
            rank.send_signal(number)

    with tempfile.TemporaryDirectory() as meeting:
        before = {number: signal.signal(number, pass_on) for number in _STOPS}
        try:
            for index in range(n_ranks):
                command = [sys.executable, "-P", "-m", __name__, str(folder.path), str(Path(meeting, "store"))]
                environment = os.environ | shared | {"LOCAL_RANK": str(index), "RANK": str(index)}
                ranks.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, pass_fds=[lock]))
            failure = _first_failure(ranks)
        finally:
            for rank in ranks:
                rank.kill()
                rank.communicate()
            for number, handler in before.items():
                signal.signal(number, handler)
    if failure is not None:
        index, status = failure
        if status - 128 in _STOPS or -status in _STOPS:
            raise SystemExit(status if status > 0 else 128 - status)
        raise CommandError(f"Rank {index} {f'died of signal {-status}' if status < 0 else 'failed'}, so the run ended.")


def _first_failure(ranks: list["subprocess.Popen[bytes]"]) -> tuple[int, int] | None:
    """Wait for the ranks, and return the index and status of the first to end badly."""
    failure, deadline = None, float("inf")
    while True:
        statuses = [rank.poll() for rank in ranks]
        if failure is None and any(statuses):
            # A rank that was killed is the cause, and those that lost it are the effect.
            failure = min(
                ((index, status) for index, status in enumerate(statuses) if status), key=lambda each: each[1]
            )
            deadline = time.monotonic() + _GRACE_SECONDS
        if None not in statuses or time.monotonic() > deadline:
            return failure
        time.sleep(0.05)


def _work(folder: RunFolder, meeting: str) -> None:
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    index, config = int(os.environ["RANK"]), folder.read_config()
    device = choose_device(config.accelerator)
    if device.type == "cuda":
        torch.cuda.set_device(index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The supervisor has built it, and warned, already.
        problem = build(config, device)
    if index:
        warnings.simplefilter("ignore")
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    backend = "nccl" if device.type == "cuda" else "gloo"
    torch.distributed.init_process_group(backend, Path(meeting).as_uri(), rank=index, world_size=config.devices)
    try:
        train_and_print(problem, folder)
    except RuntimeError as error:
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error):
            raise
        raise CommandError(f"Rank {index} lost contact with another rank.") from error
    torch.distributed.destroy_process_group()


def _end_with_supervisor() -> None:
    """The supervisor holds this process's standard input open, so its end shows that it has been killed."""
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(run_plainly(lambda: _work(RunFolder(Path(sys.argv[1])), sys.argv[2])))
