"""Starting a run from what another has trained."""

import hashlib
import io
from pathlib import Path
from typing import Any

import torch

from torch_prime_sr._input import checks
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._runs.checkpoints import RUN_KEY, choices_in, load_whole, newest_whole, read_orbitals
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import with_choices_of
from torch_prime_sr._systems.problem import Problem
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr.models import Symmetrized
from torch_prime_sr.training._module import CHECKPOINT_KEY

_START_VERSION = 1
# New units keep this share of their first weights: enough to have a gradient, and too little to spoil the state.
_NEW_UNITS = 0.3


class MismatchError(ValueError):
    """The other run's model is not this one's."""


def read_start(path: Path) -> dict[str, Any]:
    """Return the parameters and walkers of a run's newest checkpoint, or those in a run's `start.pt`."""
    if path.is_file():
        start = load_whole(path)
        checks.stored_version(
            "a run's folder or start.pt", start if start and "identity" in start else None, _START_VERSION
        )
        assert start is not None
        return start
    folder = RunFolder(path)
    config, (checkpoint, _) = folder.read_config(), newest_whole(folder)
    if checkpoint is None:
        raise FileNotFoundError(f"{path} has no checkpoint to start from. Train it with: {folder.resume_command}")
    atoms, orbitals = checkpoint[RUN_KEY]["atoms"], read_orbitals(folder)
    return {
        "version": _START_VERSION,
        "origin": path.resolve().name,
        "identity": {"system": config.system.name, "elements": atoms and atoms[0], **config.model_identity},
        "parameters": {key.removeprefix("model."): each for key, each in checkpoint["state_dict"].items()},
        "sampler": checkpoint[CHECKPOINT_KEY]["sampler"],
        "orbitals": orbitals and orbitals.as_stored(),
        "choices": choices_in(checkpoint),
        "grows_from": checkpoint[RUN_KEY].get("grows_from"),
    }


def with_start(config: Config) -> tuple[Config, FittedOrbitals | None]:
    """Return the config with its open choices made as the run that it starts from did, and that run's orbitals."""
    if config.run.start_from is None:
        return config, None
    start = read_start(Path(config.run.start_from))
    orbitals = FittedOrbitals.from_stored(start["orbitals"]) if start.get("orbitals") else None
    return _in_sector_of(start, with_choices_of(config, start["identity"])), orbitals


def _in_sector_of(start: dict[str, Any], config: Config) -> Config:
    """Keep a projected model in the sector that it was trained in, unless another is named."""
    theirs = start["identity"]
    is_alike = all(theirs.get(name) == config.model_identity.get(name) for name in ("model", "lattice", "electrons"))
    if config.sector is None or config.names_sector or theirs.get("wavevector") is None or not is_alike:
        return config
    # Naming a sector would otherwise fix a magnetization that the other run left free.
    free = {name: value for name, value in start.get("choices", {}).items() if value is None}
    return config.with_defaults("the other run has that", **free, **{name: theirs[name] for name, _ in config.sector})


def packed_start(start_from: str | None) -> bytes | None:
    """Return the contents of `start.pt`, by which a run no longer depends on the one that it started from."""
    if start_from is None:
        return None
    file = io.BytesIO()
    torch.save(read_start(Path(start_from)), file)
    return file.getvalue()


def start_digest(start_from: str) -> str | None:
    """Return what tells two starts apart, wherever they are kept."""
    if not Path(start_from).exists():
        return None
    tensors = (each for each in read_start(Path(start_from))["parameters"].values() if isinstance(each, torch.Tensor))
    return hashlib.sha256(b"".join(each.numpy(force=True).tobytes() for each in tensors)).hexdigest()[:8]


def apply_start(problem: Problem, path: Path) -> str:
    """Load the trainable parameters, and the walkers if they fit. Return a line that says which.

    Buffers and frozen parameters stay, since they may describe the new problem, as the positions of nuclei do.
    """
    start = read_start(path)
    identity = problem.config.required_of_start(start["identity"])
    refusal = f"Cannot start from {path}"
    if problem.atoms:
        identity = {"system": problem.config.system.name, "elements": problem.atoms[0], **identity}
    for name, value in identity.items():
        if (theirs := start["identity"].get(name)) != value:
            raise MismatchError(f"{refusal}: it has {name} {theirs!r}, and this run has {value!r}. Give both the same.")
    parameters, loss, recipe = start["parameters"], "", problem.config.recipe
    try:
        if start.get("grows_from"):
            _grow(problem, start["grows_from"])
        elif recipe:
            parameters, loss = recipe.adapted(problem.model, parameters)
    except ValueError as error:
        raise MismatchError(f"{refusal}. {error}") from None
    if not start.get("grows_from"):
        _copy_parameters(problem, parameters, refusal)
    adopted = AnySampler(problem.sampler).adopt_walkers(start["sampler"])
    return f"Starting from the parameters of {start['origin']}, with {'its' if adopted else 'new'} walkers{loss}"


def _grow(problem: Problem, smaller: dict[str, Any]) -> None:
    model: Any = problem.model
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(problem.config.run.seed)
        model.start_from(smaller)


def _copy_parameters(problem: Problem, parameters: dict[str, Any], refusal: str) -> None:
    """If the recipe allows it, a parameter may have more rows than the saved one. They are an RBM's further units."""
    may_grow = bool(problem.config.recipe and problem.config.recipe.growing)
    # Keeping a model to the symmetry of an FCIDUMP file does not change what its parameters mean.
    saved = {name.removeprefix("unprojected."): value for name, value in parameters.items()}
    model = getattr(problem.model, "unprojected", problem.model)
    if isinstance(model, Symmetrized) and not saved.keys() & model.state_dict().keys():
        model = model.model
    trainable = {name: each for name, each in model.named_parameters() if each.requires_grad}
    if unmatched := (trainable.keys() - saved.keys()) | (saved.keys() - model.state_dict().keys()):
        raise MismatchError(f"{refusal}: only one of the two models has the parameter {min(unmatched)!r}.")
    for name, ours in trainable.items():
        shape = ours[: len(saved[name])].shape if may_grow and ours.ndim and "visible" not in name else ours.shape
        if saved[name].shape != shape or saved[name].is_complex() > ours.is_complex():
            raise MismatchError(
                f"{refusal}: its parameter {name!r} is {saved[name].dtype} of shape {tuple(saved[name].shape)}, and "
                f"this model's is {ours.dtype} of shape {tuple(ours.shape)}. Build this one alike or larger."
            )
    for name, ours in trainable.items():
        if saved[name].shape == ours.shape:
            ours.detach().copy_(saved[name])
        else:
            ours.detach().mul_(_NEW_UNITS)[: len(saved[name])] = saved[name]
