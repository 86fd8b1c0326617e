"""What a run's search has done so far. It is stored as `stages.pt` after every piece of work."""

import io
import statistics
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._input import checks
from torch_prime_sr._output.files import write_atomically
from torch_prime_sr._runs.checkpoints import load_whole
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._systems.config import Config

_VERSION = 1


@dataclass
class Trial:
    """One model in training."""

    name: str
    design: dict[str, Any]
    start: dict[str, Any]
    """The model's `as_start()`."""
    is_random: bool = False
    walkers: Tensor | None = None
    optimizer: dict[str, Any] | None = None
    n_rounds: int = 0
    energy: float = 0.0
    """The mean over the later half of the last piece of training, or infinity if that failed."""
    energies: list[float] = field(default_factory=list)
    """Those of all steps so far, and `variances` likewise."""
    variances: list[float] = field(default_factory=list)
    marks: list[tuple[int, str]] = field(default_factory=list)
    """The number of steps before each stage, and what the model was in it."""

    def record(self, energies: list[float], variances: list[float]) -> None:
        self.energies, self.variances = self.energies + energies, self.variances + variances
        self.energy = statistics.fmean(energies[len(energies) // 2 :])


@dataclass
class Stages:
    """The state of a search."""

    asked: dict[str, Any]
    """The settings that the search may choose, with the values that they had before it."""
    minutes: float | None = None
    """The run's, from which `spent` was taken."""
    trials: list[Trial] = field(default_factory=list)
    n_jobs: int = 0
    """The number of pieces of work so far, which seeds the next."""
    spent: float = 0.0
    """In seconds. Without `--minutes` they are counted by the estimates, so that the choices repeat exactly."""
    setup: float = 0.0
    """The part of `spent` that came before the first trial, as for imports and the compiler."""
    slowness: float = 1.0
    """How many times its estimate a step takes."""
    settled: dict[str, Any] | None = None
    """The settings that the search has chosen, once it has ended."""

    @classmethod
    def read(cls, folder: RunFolder) -> "Stages | None":
        if not folder.stages.exists():
            return None
        if (stored := load_whole(folder.stages)) is None:
            raise ValueError(f"{folder.stages} is damaged. Restore it, or remove it to have the search made again.")
        checks.stored_version("a run's stages", stored, _VERSION)
        del stored["version"]
        stored["trials"] = [Trial(**trial) for trial in stored["trials"]]
        return cls(**stored)

    def write(self, folder: RunFolder) -> None:
        torch.save({"version": _VERSION, **asdict(self)}, file := io.BytesIO())
        write_atomically(folder.stages, file.getvalue())


def winner_of(folder: RunFolder) -> Trial | None:
    """Return the trial that a run's training starts from, if it has searched for one."""
    stages = Stages.read(folder)
    return stages.trials[0] if stages and stages.settled is not None else None


def chosen_by_search(folder: RunFolder) -> dict[str, Any]:
    """Return the settings that a run's search has chosen or will choose, with the values that they had before it."""
    return stages.asked if (stages := Stages.read(folder)) else {}


def has_chosen_sector(folder: RunFolder) -> bool:
    """Return whether a run's symmetry sector has won against the others in its search, with no part of it named."""
    asked = chosen_by_search(folder)
    return all(name in asked and asked[name] is None for name in ("wavevector", "representation", "spin_parity"))


def config_as_asked(folder: RunFolder) -> Config:
    """Return a run's config without what its search has chosen."""
    return folder.read_config().updated(**chosen_by_search(folder))
