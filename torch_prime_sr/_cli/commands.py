"""What `run`, `resume` and `evaluate` do."""

import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from torch_prime_sr._runs import processes as workers
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.problem import Problem, build, choose_device
from torch_prime_sr._systems.base import MoleculeConfig, RunConfig


def run(config: RunConfig) -> None:
    """Start a run in a new folder."""
    problem = new_problem(config)
    folder = RunFolder.create(problem.config)
    with folder.locked() as lock, _resume_hint(folder):
        print(f"Writing to {folder.path}", flush=True)
        _train(problem, folder, lock)


def new_problem(config: RunConfig) -> Problem:
    """Build a run that is yet to start. If it cannot be pretrained here, its config says so."""
    pretrained = isinstance(config, MoleculeConfig) and config.model == "ferminet" and config.pretrain_steps
    if pretrained and find_spec("pyscf") is None:
        from torch_prime_sr.training._pretrain import PYSCF_HINT

        warnings.warn(f"{PYSCF_HINT} Carrying on without it, which takes many more steps to converge.", stacklevel=2)
        config = config.model_copy(update={"pretrain_steps": 0})
    return build(config, choose_device(config.accelerator, config.devices))


def resume(folder: Path, **changes: object) -> None:
    """Continue a run from its newest whole checkpoint, with those `changes` to its config that are not None."""
    files = RunFolder(folder)
    config = files.read_config(**changes)
    with files.locked() as lock:
        carry_on(files, config, lock)


def carry_on(folder: RunFolder, config: RunConfig, lock: int) -> None:
    """Train in a locked folder from its newest whole checkpoint, or from the start if it has none yet."""
    from torch_prime_sr._runs.checkpoints import newest_whole, restore_model

    problem = build(config, choose_device(config.accelerator, config.devices))
    checkpoint, damaged = newest_whole(folder)
    if checkpoint is not None:
        restore_model(problem, checkpoint)
    elif folder.result.exists() or len(folder.read_metrics()) > folder.read_config().checkpoint_every:
        raise ValueError(f"{folder.path} has lost its checkpoints, and starting again would overwrite its results.")
    done = checkpoint["global_step"] if checkpoint else 0
    if config.steps < done:
        raise ValueError(f"{folder.path} is at step {done} already. --steps is the total, so give at least that.")
    for path in damaged:
        path.replace(path.with_suffix(".damaged"))
    planned = folder.read_config().steps
    folder.write_config(problem.config)
    if done < config.steps and folder.result.exists():
        folder.result.replace(folder.result.with_name("previous-result.json"))
    folder.divergence.unlink(missing_ok=True)
    print(
        f"Resuming {folder.path} at step {done} of {config.steps}" if done else f"Writing to {folder.path}", flush=True
    )
    if done and config.schedule == "cooldown" and config.steps != planned:
        print(f"The cooldown now ends at step {config.steps}, and goes on as if it had been planned so.", flush=True)
    with _resume_hint(folder):
        _train(problem, folder, lock)


def evaluate(folder: Path, eval_batches: int | None, seed: int, accelerator: str, json: bool) -> None:
    """Print the energy of a run's newest parameters, from new samples."""
    from torch_prime_sr._runs.result import Result
    from torch_prime_sr.runs import load_run

    config = RunFolder(folder).read_config(eval_batches=eval_batches)
    loaded = load_run(folder, choose_device(accelerator))
    loaded.sampler.reseed(seed)
    result = Result.measure(loaded, config.eval_batches, loaded.steps, loaded.recoveries)
    result.warn_if_impossible()
    print(result.as_json().rstrip() if json else f"After {loaded.steps} steps\n{result}")


def _train(problem: Problem, folder: RunFolder, lock: int) -> None:
    if hasattr(problem.hamiltonian, "molecule"):
        print(problem.hamiltonian.molecule, flush=True)
    if problem.config.devices > 1:
        workers.launch(folder, problem.config.devices, lock)
    else:
        workers.train_and_print(problem, folder)


@contextmanager
def _resume_hint(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        saved = folder.saved_checkpoints()
        state = f"The newest checkpoint is {saved[-1].name}" if saved else "There is no checkpoint yet"
        error.add_note(f"{state}. Continue with: prime-sr resume {shlex.quote(str(folder.path))}")
        raise
