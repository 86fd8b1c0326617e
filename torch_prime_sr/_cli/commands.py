"""What each command does."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_prime_sr._estimates.lanczos import lanczos_step
from torch_prime_sr._runs import evolution
from torch_prime_sr._runs.devices import choose_device, using_threads
from torch_prime_sr._runs.evolution import evolve
from torch_prime_sr._runs.excited import open_run
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.lifecycle import carry_on, run
from torch_prime_sr._runs.projection import gfmc
from torch_prime_sr._runs.result import Result
from torch_prime_sr._studies.check import check
from torch_prime_sr._studies.difference import difference
from torch_prime_sr._studies.scan import scan
from torch_prime_sr._studies.sweep import plot, sweep
from torch_prime_sr._systems import user_code
from torch_prime_sr._wavefunctions.any_sampler import AnySampler

__all__ = ["check", "difference", "evaluate", "evolve", "gfmc", "plot", "resume", "run", "scan", "sweep"]


def resume(folder: Path, began: float, **changes: Any) -> None:
    """Continue a run from its newest whole checkpoint, with those `changes` to its config that are not None."""
    if (folder / evolution.RECORD).exists():
        machine = {name: changes.pop(name) for name in ("devices", "threads", "accelerator")}
        if given := [name.replace("_", "-") for name, value in changes.items() if value is not None]:
            raise ValueError(f"--{given[0]} is for a run. To go further, repeat 'prime-sr evolve' with a later --time.")
        evolution.resume(folder, **machine)
        return
    files = RunFolder(folder)
    config = files.read_config(**changes)
    with files.locked():
        carry_on(files, config, began)


def evaluate(folder: Path, seed: int, accelerator: str, json: bool, lanczos: bool, **changes: object) -> None:
    """Print the energy of a run's newest parameters, from new samples."""
    problem, *counts = open_run(files := RunFolder(folder), choose_device(accelerator), **changes)
    AnySampler(problem.sampler).reseed(seed)
    with using_threads(problem.config.run.threads), user_code.explained(problem.config.user_code):
        parts = problem.model, problem.hamiltonian, problem.sampler, problem.config.run.eval_batches
        step = lanczos_step(*parts, progress=True) if lanczos else None
        result = replace(Result.measure(problem, files, *counts), lanczos=step)
    # The run's own files are replaced only on request.
    result = result if changes.get("observe") else replace(result, files={})
    result.write_files(files)
    result.warn_if_impossible()
    print(result.as_json().rstrip() if json else f"After {result.steps} steps\n{result}")
