"""Starting a run, and carrying one on."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from torch_prime_sr._runs import processes
from torch_prime_sr._runs.checkpoints import newest_whole, restore_model
from torch_prime_sr._runs.devices import choose_device
from torch_prime_sr._runs.excited import built
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.pace import within_minutes
from torch_prime_sr._runs.search import refuse_if_too_short, search
from torch_prime_sr._runs.stages import chosen_by_search
from torch_prime_sr._runs.start import apply_start, packed_start
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Problem

_TIMED = "minutes", "steps", "eval_batches", "walkers"


def new_problem(config: Config) -> Problem:
    """Build a run that is yet to start, and check all that can be checked before anything is written."""
    problem = built(config, choose_device(config.run.accelerator, config.run.devices))
    if config.run.start_from:
        apply_start(problem, Path(config.run.start_from))
    return problem


def planned(problem: Problem, began: float) -> Problem:
    """Fit a run that is yet to start into its minutes. One that searches does so later, when it knows its model."""
    if problem.search_space is None:
        config = problem.config
        # A network that is pretrained needs its walkers more than its steps.
        may_change = config.sector is not None or (config.recipe and config.recipe.wanted_steps)
        is_free = may_change and ("walkers" not in config.given or "walkers" in config.reasons)
        return within_minutes(problem, began, rebuild=new_problem if is_free else None)
    refuse_if_too_short(problem, began)
    return problem


def run(config: Config, began: float, root: Path = Path("runs")) -> RunFolder:
    """Start a run in a new folder. Its time counts from `began`."""
    problem = planned(new_problem(config), began)
    folder = RunFolder.create(problem, packed_start(config.run.start_from), root)
    with folder.locked(), _resume_hint(folder):
        print(f"Writing to {folder.path}", flush=True)
        _train(problem, folder, began)
    return folder


def finish(folder: RunFolder, config: Config, heading: str) -> None:
    """Take one of a study's runs to its end, unless it is there already or has diverged."""
    began = time.time()
    if config.run.minutes and not folder.config.exists():
        config = planned(new_problem(config), began).config
    folder.checkpoints.mkdir(parents=True, exist_ok=True)
    with folder.locked():
        if not folder.config.exists():
            folder.write_config(config, packed_start(config.run.start_from))
        stored, result = folder.read_config(), folder.read_result()
        # A run keeps its own copies of others, and whatever its minutes and its search have been turned into.
        own = {"start_from", "orthogonal_to", *(_TIMED if config.run.minutes else ()), *chosen_by_search(folder)}
        # What has not changed must not count as given, or the search would leave it alone.
        asked = config.flat(own)
        config = config.updated(**{name: value for name, value in stored.flat(own).items() if value != asked[name]})
        measured = stored.run.eval_batches >= config.run.eval_batches and result.get("observables", {}).keys() >= {
            *config.run.observe
        }
        if not folder.divergence.exists() and not (result.get("steps") == config.run.steps and measured):
            print(f"\n{heading}", flush=True)
            carry_on(folder, config, began)


def carry_on(folder: RunFolder, config: Config, began: float) -> None:
    """Train in a locked folder from its newest whole checkpoint, or from the start if it has none yet."""
    stored = folder.read_config()
    # What the run has been observing, it goes on observing.
    config = config.updated(observe=list(dict.fromkeys([*stored.run.observe, *config.run.observe])))
    problem = built(config, choose_device(config.run.accelerator, config.run.devices), folder)
    checkpoint, damaged = newest_whole(folder)
    if checkpoint is not None:
        restore_model(problem, checkpoint)
    elif folder.result.exists() or len(folder.read_metrics()) > stored.run.checkpoint_every:
        raise ValueError(f"{folder.path} has lost its checkpoints, and starting again would overwrite its results.")
    done = checkpoint["global_step"] if checkpoint else 0
    if config.run.minutes != stored.run.minutes:
        problem = within_minutes(problem, began, is_new=False) if done else planned(problem, began)
    if config.run.steps < done and not config.run.minutes:
        raise ValueError(f"{folder.path} is at step {done} already. --steps is the total, so give at least that.")
    for path in damaged:
        path.replace(path.with_suffix(".damaged"))
    is_outdated = done < config.run.steps or (config.run.eval_batches, config.run.observe) != (
        stored.run.eval_batches,
        stored.run.observe,
    )
    if (is_outdated or config.run.minutes) and folder.result.exists():
        folder.result.replace(folder.result.with_name("previous-result.json"))
    folder.write_config(problem.config)
    folder.keep_orbitals(problem)
    folder.divergence.unlink(missing_ok=True)
    goal = "" if config.run.minutes else f" of {config.run.steps}"
    print(f"Resuming {folder.path} at step {done}{goal}" if done else f"Writing to {folder.path}", flush=True)
    # Under minutes the steps are not known yet, and the forecast will tell them.
    if (
        done
        and config.method.schedule == "cooldown"
        and config.run.steps != stored.run.steps
        and not config.run.minutes
    ):
        print(
            f"The cooldown now ends at step {config.run.steps}, and goes on as if it had been planned so.", flush=True
        )
    with _resume_hint(folder):
        _train(problem, folder, began)


def _train(problem: Problem, folder: RunFolder, began: float) -> None:
    if problem.heading:
        print(problem.heading, flush=True)
    if problem.search_space and not folder.saved_checkpoints():
        config, began = search(problem, folder, began)
        problem = built(config, choose_device(config.run.accelerator, config.run.devices), folder)
        folder.write_config(problem.config)
    if problem.config.run.devices > 1:
        processes.launch(
            partial(processes.train_as_a_rank, folder, began),
            problem.config.run.devices,
            problem.config.run.accelerator,
        )
    else:
        processes.train_and_print(problem, folder, began)


@contextmanager
def _resume_hint(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        saved = folder.saved_checkpoints()
        state = f"The newest checkpoint is {saved[-1].name}" if saved else "There is no checkpoint yet"
        error.add_note(f"{state}. Continue with: {folder.resume_command}")
        raise
