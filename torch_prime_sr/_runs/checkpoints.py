"""Finding a run's newest whole checkpoint, and checking that it belongs to the run's config."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_prime_sr._input import checks
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._systems import user_code
from torch_prime_sr._systems.config import default_of
from torch_prime_sr._systems.defaults import former_defaults
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._systems.settings import LOGISTICS
from torch_prime_sr.protocols import Penalised
from torch_prime_sr.training._module import CHECKPOINT_KEY, CHECKPOINT_VERSION

RUN_KEY = "prime_sr_run"


def newest_whole(folder: RunFolder) -> tuple[dict[str, Any] | None, list[Path]]:
    """Return the newest checkpoint that loads, or None if none was saved, and the damaged ones that are newer."""
    damaged: list[Path] = []
    for path in reversed(folder.saved_checkpoints()):
        if (checkpoint := load_whole(path)) is None:
            damaged.append(path)
            continue
        checks.stored_version("a checkpoint", checkpoint.get(CHECKPOINT_KEY), CHECKPOINT_VERSION)
        for each in damaged:
            warnings.warn(f"{each} is damaged, so the earlier {path.name} is used.", stacklevel=2)
        return checkpoint, damaged
    if damaged:
        raise ValueError(f"Every checkpoint in {folder.checkpoints} is damaged. Restore one, or start a new run.")
    return None, []


def run_record(problem: Problem) -> dict[str, Any]:
    """Return what a checkpoint must agree with: the settings that shape the run, the user's file and the atoms."""
    config = problem.config
    return {
        # Paths change when a folder moves.
        "settings": config.flat(config.flat().keys() - LOGISTICS - config.path_settings, "json"),
        "n_below": config.run.n_below,
        "model_file": user_code.digest(config.user_code),
        "atoms": problem.atoms,
        "cores": problem.cores,
        "digest": problem.digest,
        "choices": dict(problem.choices),
    }


def read_choices(folder: RunFolder) -> dict[str, Any] | None:
    """Return the `Problem.choices` that a run began with, or None if it has no checkpoint yet."""
    checkpoint = next(filter(None, map(load_whole, reversed(folder.saved_checkpoints()))), None)
    return None if checkpoint is None else choices_in(checkpoint)


def choices_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    return dict(checkpoint.get(RUN_KEY, {}).get("choices", {}))


def restore(problem: Problem, checkpoint: dict[str, Any]) -> int:
    """Load the parameters and all walkers, and return the number of recoveries."""
    restore_model(problem, checkpoint)
    stored = checkpoint[CHECKPOINT_KEY]
    problem.sampler.load_state_dict(stored["sampler"])
    if isinstance(problem.hamiltonian, Penalised):
        problem.hamiltonian.load_state_dict(stored["penalty"])
    return int(stored["recovery"]["count"])


def restore_model(problem: Problem, checkpoint: dict[str, Any]) -> None:
    """Load the parameters, if the folder's config still describes the run that saved them."""
    then, now = checkpoint[RUN_KEY], run_record(problem)
    # A setting that came after the run had its default, which may have changed since.
    former = former_defaults(problem.config, 2) | {"schedule": "inverse-time"}
    later = {name: former.get(name, default_of(type(problem.config.system), name)) for name in now["settings"]}
    # Earlier releases recorded `ecp` among the settings.
    settings = {"ecp": then["settings"].get("ecp")} if "ecp" in problem.config.input_files else {}
    settings = problem.config.flat(mode="json") | settings
    for name, value in (later | then["settings"]).items():
        if settings.get(name) != value:
            raise ValueError(
                f"config.yaml has {name} {settings.get(name)!r}, but the run was trained with {value!r}. Put "
                "that back, or start a new run with --config."
            )
    if then.get("n_below", 0) != now["n_below"]:
        raise ValueError(
            f"config.yaml has {now['n_below']} runs in orthogonal_to, but the run was trained with "
            f"{then.get('n_below', 0)}. Put that back, or start a new run with --config."
        )
    if then["atoms"] != now["atoms"]:
        raise ValueError(
            f"The molecule has changed: the run was trained on {then['atoms'][0]} at {then['atoms'][1]} Bohr. Put that "
            "back, or start a new run with --config."
        )
    if then.get("cores", now["cores"]) != now["cores"]:
        raise ValueError(
            f"The pseudopotentials have changed: the run was trained with {then['cores']}, and now has {now['cores']}. "
            "Put ecp and its file back as they were, or start a new run with --config."
        )
    if then.get("digest") != now["digest"]:
        raise ValueError(
            "The Hamiltonian's file has changed since the run was trained. Put it back, or start a new run."
        )
    if then["model_file"] != now["model_file"]:
        warnings.warn(f"The file of {problem.config.user_code} has changed since the run was trained.", stacklevel=2)
    try:
        problem.model.load_state_dict(
            {key.removeprefix("model."): each for key, each in checkpoint["state_dict"].items()}
        )
    except RuntimeError as error:
        raise ValueError(f"The checkpoint does not fit the model any more: {' '.join(str(error).split())}") from error


def read_orbitals(folder: RunFolder) -> FittedOrbitals | None:
    """Return those that a run's model was built on, if it has kept any."""
    if not folder.orbitals.exists():
        return None
    if (stored := load_whole(folder.orbitals)) is None:
        raise ValueError(f"{folder.orbitals} is damaged. Restore it, or remove it to have the mean field found again.")
    return FittedOrbitals.from_stored(stored)


def load_whole(path: Path) -> dict[str, Any] | None:
    """Return what torch saved in a file, or None if that is damaged."""
    try:
        # torch.load alone would not notice changed bytes inside a tensor.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError):
        return None
    return checkpoint
