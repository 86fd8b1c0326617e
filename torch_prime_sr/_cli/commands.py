"""What each command does."""

from pathlib import Path

from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.lifecycle import carry_on, run
from torch_prime_sr._runs.result import Result
from torch_prime_sr._runtime.devices import choose_device, using_threads
from torch_prime_sr._studies.scan import scan
from torch_prime_sr._studies.sweep import plot, sweep
from torch_prime_sr._systems import user_code
from torch_prime_sr.protocols import Reseedable

__all__ = ["evaluate", "plot", "resume", "run", "scan", "sweep"]


def resume(folder: Path, **changes: object) -> None:
    """Continue a run from its newest whole checkpoint, with those `changes` to its config that are not None."""
    files = RunFolder(folder)
    config = files.read_config(**changes)
    with files.locked():
        carry_on(files, config)


def evaluate(folder: Path, seed: int, accelerator: str, json: bool, **changes: object) -> None:
    """Print the energy of a run's newest parameters, from new samples."""
    problem, *counts = open_run(RunFolder(folder), choose_device(accelerator), **changes)
    if isinstance(problem.sampler, Reseedable):
        problem.sampler.reseed(seed)
    with using_threads(problem.config.threads), user_code.explained(problem.config.user_code):
        result = Result.measure(problem, *counts)
    result.warn_if_impossible()
    print(result.as_json().rstrip() if json else f"After {result.steps} steps\n{result}")
