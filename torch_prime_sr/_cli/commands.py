"""What each command does."""

from dataclasses import replace
from pathlib import Path

from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.lifecycle import carry_on, run
from torch_prime_sr._runs.result import Result
from torch_prime_sr._runtime.devices import choose_device, using_threads
from torch_prime_sr._studies.difference import difference
from torch_prime_sr._studies.scan import scan
from torch_prime_sr._studies.sweep import plot, sweep
from torch_prime_sr._systems import user_code
from torch_prime_sr.protocols import Reseedable

__all__ = ["difference", "evaluate", "plot", "resume", "run", "scan", "sweep"]


def resume(folder: Path, began: float, **changes: object) -> None:
    """Continue a run from its newest whole checkpoint, with those `changes` to its config that are not None."""
    files = RunFolder(folder)
    config = files.read_config(**changes)
    with files.locked():
        carry_on(files, config, began)


def evaluate(folder: Path, seed: int, accelerator: str, json: bool, **changes: object) -> None:
    """Print the energy of a run's newest parameters, from new samples."""
    problem, *counts = open_run(files := RunFolder(folder), choose_device(accelerator), **changes)
    if isinstance(problem.sampler, Reseedable):
        problem.sampler.reseed(seed)
    with using_threads(problem.config.threads), user_code.explained(problem.config.user_code):
        result = Result.measure(problem, files, *counts)
    # The run's own files are replaced only on request.
    result = result if changes.get("observe") else replace(result, files={})
    result.write_files(files)
    result.warn_if_impossible()
    print(result.as_json().rstrip() if json else f"After {result.steps} steps\n{result}")
