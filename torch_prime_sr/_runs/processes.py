"""Working in this process, or in one process for each device under torch's launcher."""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch.multiprocessing.spawn import ProcessExitedException, start_processes

from torch_prime_sr._input.errors import CommandError
from torch_prime_sr._output.reporting import quieten_lightning, run_plainly
from torch_prime_sr._runs.devices import choose_device, using_threads
from torch_prime_sr._runs.excited import built
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.train import train
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr.training import DivergenceError

_STOPS = tuple(each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGUSR1"))
# How long the other ranks get to end by themselves once one has ended badly.
_GRACE_SECONDS = 10


def train_and_print(problem: Problem, folder: RunFolder, began: float) -> None:
    """Train as one of the ranks, and print the result on the first."""
    quieten_lightning()
    try:
        with using_threads(problem.config.run.threads), user_code.explained(problem.config.user_code):
            result = train(problem, folder, began)
    except DivergenceError as error:
        raise CommandError(str(error)) from error
    if result is not None:
        result.warn_if_impossible()
        print(result, flush=True)


def train_as_a_rank(folder: RunFolder, began: float) -> None:
    config = folder.read_config()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The supervisor has built it, and warned, already.
        problem = built(config, choose_device(config.run.accelerator), folder)
    train_and_print(problem, folder, began)


def launch(work: Callable[[], None], n_ranks: int, accelerator: str) -> None:
    """Do `work` on each of `n_ranks` processes, and end them all if one fails."""
    ranks: Any = None

    # The launcher passes no signals on, and each rank needs them to save at the end of its step.
    def pass_on(number: int, _: object) -> None:
        if ranks is None:
            raise SystemExit(128 + number)
        for rank in ranks.processes:
            with suppress(ProcessLookupError):
                if rank.is_alive():
                    os.kill(rank.pid, number)

    with tempfile.TemporaryDirectory() as meeting:
        before = {number: signal.signal(number, pass_on) for number in _STOPS}
        try:
            shared = work, n_ranks, accelerator, Path(meeting, "store"), max(torch.get_num_threads() // n_ranks, 1)
            ranks = start_processes(_rank, shared, n_ranks, join=False, daemon=True)
            while not ranks.join(grace_period=_GRACE_SECONDS):
                pass
        except ProcessExitedException as failure:
            status = failure.exit_code
            if status - 128 in _STOPS or -status in _STOPS:
                raise SystemExit(status if status > 0 else 128 - status) from None
            fate = f"died of signal {-status}" if status < 0 else "failed"
            raise CommandError(f"Rank {failure.error_index} {fate}, so the run ended.") from None
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _rank(index: int, *shared: Any) -> None:
    threading.Thread(target=_end_with_supervisor, daemon=True).start()
    sys.exit(run_plainly(partial(_work, index, *shared)))


def _work(index: int, work: Callable[[], None], n_ranks: int, accelerator: str, meeting: Path, n_threads: int) -> None:
    torch.set_num_threads(n_threads)
    os.environ.update(RANK=str(index), LOCAL_RANK=str(index), WORLD_SIZE=str(n_ranks), NODE_RANK="0", GROUP_RANK="0")
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    device = choose_device(accelerator)
    if device.type == "cuda":
        torch.cuda.set_device(index)
    if index:
        warnings.simplefilter("ignore")
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    backend = "nccl" if device.type == "cuda" else "gloo"
    # Not as a URL, whose escapes torch would take for part of the path.
    store = torch.distributed.FileStore(str(meeting), n_ranks)  # type: ignore[attr-defined]
    torch.distributed.init_process_group(backend, store=store, rank=index, world_size=n_ranks)
    try:
        work()
    except RuntimeError as error:
        if not isinstance(error, torch.distributed.DistError) and "gloo" not in str(error):
            raise
        raise CommandError(f"Rank {index} lost contact with another rank.") from error
    torch.distributed.destroy_process_group()


def _end_with_supervisor() -> None:
    """The supervisor holds the folder's lock, so a rank must not write on once that has been killed."""
    supervisor = multiprocessing.parent_process()
    assert supervisor is not None
    supervisor.join()
    os._exit(1)
