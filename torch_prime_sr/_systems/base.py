"""What a system is: settings that build a problem, and all else that depends on the kind of problem."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import nn

from torch_prime_sr._devices import memory
from torch_prime_sr._estimates.binding import Basis, checked_observables
from torch_prime_sr._lattices.lattice import merged_bonds
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._optim.settings import DEFAULT_LR
from torch_prime_sr._optim.system import solve_bytes
from torch_prime_sr._systems.measurements import Measurement, Offers
from torch_prime_sr._systems.settings import RunSettings
from torch_prime_sr._systems.units import Unit
from torch_prime_sr._updates.path import path_of
from torch_prime_sr._wavefunctions.caveats import caveat_of
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.spaces._recognition import space_of, training_basis


class RestartData(NamedTuple):
    """What a run's folder holds beside its config, since it cannot be computed again exactly."""

    orbitals: FittedOrbitals | None = None
    start_orbitals: FittedOrbitals | None = None
    """Those of the run that it starts from."""
    choices: Mapping[str, Any] | None = None
    """The `Problem.choices` that the run began with. They are empty if it began before those were kept."""
    has_folder: bool = False
    """Whether the config is a stored one, in which the run has filled in its own choices."""


@dataclass(frozen=True)
class Problem:
    """The parts of a run, with its config, in which every default is filled in."""

    config: "System"
    model: nn.Module
    hamiltonian: Any
    sampler: Any
    unit: Unit
    offers: Offers = field(default_factory=dict)
    heading: str | None = None
    """What is printed before training, where the settings alone do not show what was built."""
    atoms: list[Any] | None = None
    """The elements and positions that were read from elsewhere, which a checkpoint must agree with."""
    cores: list[str | None] | None = None
    """Likewise the names of the atoms' pseudopotentials. One from a file is named for its contents."""
    digest: str | None = None
    """Likewise that of a file which holds the Hamiltonian."""
    own_caveat: str | None = None
    """What the system knows against its model, beside what the Hamiltonian finds."""
    is_excited: bool = False
    """Whether the run is known to seek another level than the ground state."""
    level: Reference | None = None
    """That level's energy, if it is known."""
    orbitals: FittedOrbitals | None = None
    """Those that the model was built on, for the run's folder to keep."""
    hartree_fock_energy: Callable[[], float | None] | None = None
    """For a molecule, whose result stands beside it."""
    choices: Mapping[str, Any] = field(default_factory=dict)
    """What the settings that stay `auto` in the config stand for, where a run cannot go on with anything else."""

    @property
    def reference(self) -> Reference | None:
        if self.is_excited:
            return self.level
        return getattr(self.hamiltonian, "reference_energy", lambda: None)()

    @property
    def caveat(self) -> str | None:
        """Why the model's energy may not be the ground state's."""
        return " ".join(filter(None, (self.own_caveat, caveat_of(self.hamiltonian, self.model)))) or None

    @property
    def path(self) -> str:
        """How the model, on its present device, follows a small move: compiled, updates or forward passes."""
        return path_of(self.model, space_of(self.hamiltonian))

    def measurements(self) -> dict[str, Measurement]:
        """Return those that the config asks for, ready to be measured with the sampler."""
        offered = {name: self.offers[name]() for name in self.config.observe}
        bound = checked_observables({name: each.observable for name, each in offered.items()}, self.sampler, self.basis)
        return {name: replace(each, observable=bound[name]) for name, each in offered.items()}

    @property
    def basis(self) -> Basis:
        return training_basis(self.hamiltonian, self.sampler)


def note_on_bonds(hamiltonian: object) -> str | None:
    """Return a line on the bonds of a Hamiltonian's lattice that coincide, if any do."""
    if not isinstance(hamiltonian, Operator) or (lattice := hamiltonian.lattice) is None:
        return None
    coupled = {tuple(sorted(modes)) for coefficient, _, modes in hamiltonian.terms if coefficient and len(modes) == 2}
    return merged_bonds(lattice, has_next_bonds=not coupled.isdisjoint(lattice.next_bonds))


def anchored_path(path: str, folder: Path) -> str:
    return str(folder.absolute() / Path(path).expanduser())


class System(RunSettings):
    """One `prime-sr run SYSTEM`. A subclass adds its settings as fields, and its docstring is its help."""

    name: ClassVar[str]
    positional: ClassVar[str | None] = None
    """The setting that may follow the system's name without its flag."""
    hamiltonian_settings: ClassVar[tuple[str, ...]] = ()
    """Those that the ground-state energy depends on."""
    title_settings: ClassVar[tuple[str, ...]] = ()
    """Those that a figure's title always shows."""
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """Those whose defaults follow from others. A stored config has them filled in, and so they can go stale."""
    path_settings: ClassVar[Mapping[str, Callable[[str, Path], str]]] = dict.fromkeys(
        ("start_from", "orthogonal_to"), anchored_path
    )
    """Those that may name a file, each with the function that finds it from a folder."""
    plot_window: ClassVar[int] = 100
    """The steps that a comparison of runs averages over."""

    @property
    def label(self) -> str:
        """A short description, fit for a folder's name."""
        return self.name

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        """What another run must agree on, for its state to be one of this Hamiltonian."""
        return {"system": self.name} | {name: getattr(self, name) for name in self.hamiltonian_settings}

    def level_above(self, problem: Problem, n_below: int) -> Reference | None:
        """Return the energy of the level that has `n_below` states under it, if that is known."""
        return problem.hamiltonian.level(n_below) if isinstance(problem.hamiltonian, LatticeHamiltonian) else None

    @property
    def level_settings(self) -> tuple[str, ...]:
        """Those that the energy which the run seeks depends on."""
        return self.hamiltonian_settings

    @property
    def n_below(self) -> int:
        """The number of states that the run keeps orthogonal to."""
        return len(self.orthogonal_to)

    @property
    def input_files(self) -> dict[str, dict[Path, str]]:
        """The files that a run's folder keeps a copy of, by setting, each with the name of that copy."""
        return {}

    def with_files_as(self, name_of: Callable[[Path, str], str]) -> dict[str, str]:
        """Return the settings that have input files, with what `name_of(file, name of its copy)` gives for each."""
        settings = {setting: getattr(self, setting) for setting in self.input_files}
        for setting, files in self.input_files.items():
            for source, name in files.items():
                settings[setting] = settings[setting].replace(str(source), name_of(source, name))
        return settings

    @property
    def user_code(self) -> str | None:
        """The user's own `file.py:name` or `module:name`, if the system calls one."""
        return None

    @property
    def model_identity(self) -> dict[str, Any]:
        """What another run must agree on, for its parameters to mean the same here."""
        return {}

    def shared_with(self, theirs: Mapping[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
        """Return what a run with the `model_identity` `theirs` must agree with, for this one to start from it."""
        return ours

    @classmethod
    def varied(cls, settings: Mapping[str, Any], name: str, value: str) -> dict[str, Any]:
        """Return the changes to `settings` that give one point of a scan."""
        kinds = {each: str(found.annotation) for each, found in cls.model_fields.items()}
        numeric = [each for each, kind in kinds.items() if re.search(r"\b(int|float)\b", kind) and "list" not in kind]
        numeric.remove("minutes")  # A run does not keep them.
        if name not in numeric:
            raise ValueError(
                f"--vary takes a numeric setting of one value, got {name!r}. {cls.name} has {', '.join(numeric)}."
            )
        return {name: value}

    @classmethod
    def all_values(cls, settings: Mapping[str, Any], name: str) -> list[str]:
        """Return what a scan over `name` runs through if it is given no values."""
        raise ValueError(f"--vary takes a setting and its values, as in --vary {name} 3 2 1.")

    def value_of(self, name: str) -> Any:
        """Return the value that `varied` has set."""
        return getattr(self, name)

    @classmethod
    def preset_for(cls, preset: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a preset's settings that still apply beside the `given` ones."""
        return dict(preset)

    def former_defaults(self, version: int) -> dict[str, Any]:
        """Return the defaults of a config version that have changed since."""
        return {} if self.optimizer == "adam" or version > 1 else {"lr": DEFAULT_LR}

    def with_choices_of(self, earlier: Mapping[str, Any]) -> Self:
        """Return the config with the choices that it leaves open made as in the settings of a run that it goes with."""
        return self

    def quenched(self, problem: Problem, changes: Mapping[str, str]) -> Any:
        """Return the Hamiltonian of a run with other values of its settings, on the run's own space."""
        raise ValueError(f"Time evolution is for lattices and for your own problems, and this run is of {self.name}.")

    def within_budget(self, n_batches: int) -> Self:
        """Return the config with a preparation that suits a run whose time allows for so many batches."""
        return self

    @property
    def preparing_batches(self) -> int:
        """Roughly the work of `prepare`, in batches of local energies."""
        return 0

    def build(self, device: torch.device, restart: RestartData | None = None) -> Problem:
        """Build the parts on the CPU, after checking that they fit `device`. Torch's generator is left as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            problem = self._build(device, restart or RestartData())
        for name in self.observe:
            if name not in problem.offers:
                offered = ", ".join(problem.offers) or "nothing but its energy"
                raise ValueError(f"Cannot observe {name!r}. This problem offers {offered}.")
        caveat_of(problem.hamiltonian, problem.model, warn=True)
        return problem

    def build_new(self, device: torch.device, restart: RestartData) -> Problem:
        """Build a run that is yet to start, and whose settings may therefore still change."""
        return self.build(device, restart)

    def prepare(self, model: nn.Module, device: torch.device) -> None:
        """Bring a new model to where training starts."""

    @abstractmethod
    def _build(self, device: torch.device, restart: RestartData) -> Problem: ...

    def require_memory(self, n_parameters: int, numbers_per_walker: int, device: torch.device, n_parts: int) -> None:
        """Refuse a run by what no chunking can shrink: the solve, copies of the parameters, and the layers' factors."""
        n_rows, n_columns = n_parts * self.walkers, n_parts * n_parameters
        solve = 0 if self.optimizer == "adam" else solve_bytes(n_rows, n_columns)
        needed = solve + 8 * (16 * n_columns + n_parts * n_rows * numbers_per_walker)
        n_sharing = self.devices if device.type == "cpu" else 1
        memory.require(needed * n_sharing, device, "This run", "Use fewer walkers or a smaller model.")
