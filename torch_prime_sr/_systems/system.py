"""What a system is: the settings of one kind of Hamiltonian, and how a problem is built from them."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel

from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.settings import PART, Sampling
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian


def anchored_path(path: str, folder: Path) -> str:
    return str(folder.absolute() / Path(path).expanduser())


class System(BaseModel):
    """One `prime-sr run SYSTEM`. Its fields are the settings of the Hamiltonian, and its docstring is its help.

    `--help` reads the class variables from the source, so they must be literals.
    """

    model_config = PART

    name: ClassVar[str]
    family: ClassVar[str | None] = None
    """Which models serve it: "spins", "bosons", "fermions", "orbitals" or "electrons". None if it brings its own."""
    parts: ClassVar[tuple[type[BaseModel], ...]] = (Sampling,)
    """The class of its sampler's settings, and `SectorSettings` if it has sectors."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Its own defaults for the settings that all systems share."""
    positional: ClassVar[str | None] = None
    """The setting that may follow the system's name without its flag."""
    title_settings: ClassVar[tuple[str, ...]] = ()
    """The settings that a figure's title always shows."""
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """The settings whose defaults follow from others. A stored config has them filled in, so they can go stale."""
    inherited: ClassVar[tuple[str, ...]] = ()
    """The settings that, unless they are given, follow those of a lower state's run."""
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = {}
    """The settings that may name a file, each with the function that finds the file from a folder."""
    plot_window: ClassVar[int] = 100
    """The number of steps that a comparison of runs averages over."""

    @abstractmethod
    def build(self, task: Task) -> Problem:
        """Build the Hamiltonian, the model and the sampler."""

    @property
    def label(self) -> str:
        """A short description, fit for a folder's name."""
        return self.name

    @property
    def user_code(self) -> str | None:
        """The user's own `file.py:name` or `module:name`, if the system calls one."""
        return None

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        """What another run must agree on, for its state to be one of this Hamiltonian."""
        return {"system": self.name, **dict(self)}

    @property
    def model_identity(self) -> dict[str, Any]:
        """What another run's system must agree on, for its parameters to mean the same here."""
        return {}

    def free_to_differ(self, theirs: Mapping[str, Any]) -> tuple[str, ...]:
        """Return the keys of `model_identity` that need not agree with those of a run that this one starts from."""
        return ()

    def input_files(self, config: Any) -> dict[str, dict[Path, str]]:
        """Return the files that a run's folder keeps a copy of, by setting, each with the name of that copy."""
        return {}

    def check(self, config: Any) -> None:
        """Refuse shared settings that do not go with this system's own."""

    def level_above(self, problem: Problem, n_below: int) -> Reference | None:
        """Return the energy of the level that has `n_below` states under it, if that is known."""
        return problem.hamiltonian.level(n_below) if isinstance(problem.hamiltonian, LatticeHamiltonian) else None

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        """Return the Hamiltonian of a run with other values of its settings, on the run's own space."""
        raise ValueError(f"Time evolution is for lattices and for your own problems, and this run is of {self.name}.")

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any] | None:
        """Return the changes that give one point of a scan, or None if `name` is an ordinary numeric setting."""
        return None

    @classmethod
    def all_values(cls, settings: Mapping[str, Any], name: str) -> list[str]:
        """Return what a scan over `name` runs through if it is given no values."""
        raise ValueError(f"--vary takes a setting and its values, as in --vary {name} 3 2 1.")
