"""A run's model, Hamiltonian and sampler: what is known while they are built, and what comes of it."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._estimates.binding import Basis, checked_observables
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.lattice import merged_bonds
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._optim.system import solve_bytes
from torch_prime_sr._systems.measurements import Measurement, Offers
from torch_prime_sr._systems.search_space import SearchSpace
from torch_prime_sr._systems.units import Unit
from torch_prime_sr._updates.path import path_of
from torch_prime_sr._wavefunctions.caveats import caveat_of
from torch_prime_sr.hamiltonians import FixedSpin, Reference
from torch_prime_sr.operators import Operator
from torch_prime_sr.spaces import Bosons
from torch_prime_sr.spaces._recognition import space_of, training_basis

if TYPE_CHECKING:
    from torch_prime_sr._systems.config import Config

# The weights, their two exponentials and what making those takes, in double precision.
_TABLE_BYTES = 48


class RestartData(NamedTuple):
    """What a run's folder holds beside its config, since it cannot be computed again exactly."""

    orbitals: FittedOrbitals | None = None
    start_orbitals: FittedOrbitals | None = None
    """Those of the run that it starts from."""
    choices: Mapping[str, Any] | None = None
    """The `Problem.choices` that the run began with. They are empty if it began before those were kept."""
    has_folder: bool = False
    """Whether the config is a stored one, in which the run has filled in its own choices."""
    has_stages: bool = False
    """Whether the run has begun a search."""


@dataclass(frozen=True)
class Problem:
    """The parts of a run, with its config, in which every default is filled in."""

    config: "Config"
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
    search_space: SearchSpace | None = None
    """What a run that has not begun chooses its start and size from. Until it has, `model` only stands in."""
    has_spin: bool = False
    """Whether its result gives the total spin, as that of a molecule does."""
    holds_spin: bool = False

    @cached_property
    def objective(self) -> Any:
        """What training minimises: the Hamiltonian, with any penalty on the total spin."""
        return FixedSpin(self.hamiltonian) if self.holds_spin else self.hamiltonian

    @cached_property
    def reference(self) -> Reference | None:
        if self.is_excited:
            return self.level
        return getattr(self.objective, "reference_energy", lambda: None)()

    @property
    def caveat(self) -> str | None:
        """Why the model's energy may not be the ground state's."""
        return " ".join(filter(None, (self.own_caveat, caveat_of(self.hamiltonian, self.model)))) or None

    @property
    def path(self) -> str:
        """How the model, on its present device, follows a small move: compiled, updates or forward passes."""
        return path_of(self.model, space_of(self.hamiltonian))

    def check_offers(self) -> None:
        """Refuse an observable that this problem does not have."""
        for name in (name for name in self.config.run.observe if name not in self.offers):
            offered = ", ".join(self.offers) or "nothing but its energy"
            raise ValueError(f"Cannot observe {name!r}. This problem offers {offered}.")

    def measurements(self) -> dict[str, Measurement]:
        """Return those that the config asks for, ready to be measured with the sampler."""
        offered = {}
        for name in self.config.run.observe:
            try:
                offered[name] = self.offers[name]()
            except MemoryError as error:  # It would fail again on each resume, and so cost the run.
                warnings.warn(f"{name} is left out. {error}", stacklevel=2)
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


@dataclass
class Task:
    """What a problem is being built for, and what has been found on the way."""

    config: "Config"
    """The run's settings, as far as their defaults are known."""
    device: torch.device
    restart: RestartData
    make_hamiltonian: Any = None
    make_sectors: Any = None
    space: Any = None
    """The states, or a larger space of the same modes. Models are sized by it."""
    crystal: Crystal | None = None
    orbitals: list[Tensor] | None = None
    """Where a determinant starts, if that is not the lattice's free orbitals."""
    notes: list[str] = field(default_factory=list)
    """The lines to print before training."""
    findings: dict[str, Any] = field(default_factory=dict)
    """The fields of the `Problem` that a recipe has something to say on, such as `own_caveat`."""

    @cached_property
    def hamiltonian(self) -> Any:
        """On an absurdly large lattice it would take long to build, so check the memory before asking for it."""
        return self.make_hamiltonian()

    @cached_property
    def sectors(self) -> Any:
        """The `SectorChoice`. Asking for its `sector` may take minutes."""
        return self.make_sectors()

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.config.dtype == "float32" else torch.float64

    def fill(self, reason: str, **defaults: object) -> None:
        """Set those of the run's settings that the user has not, and remember why."""
        self.config = self.config.with_defaults(reason, **defaults)

    def require_memory(
        self, n_parameters: int, numbers_per_walker: int, is_complex: bool = False, n_walkers: int | None = None
    ) -> None:
        """Refuse a run by what no chunking can shrink: the solve, copies of the parameters, and the layers' factors."""
        config, n_parts = self.config, 1 + is_complex
        n_rows, n_columns = n_parts * (n_walkers or config.sampling.walkers), n_parts * n_parameters
        solve = 0 if config.method.optimizer == "adam" else solve_bytes(n_rows, n_columns)
        needed = solve + 8 * (16 * n_columns + n_parts * n_rows * numbers_per_walker)
        n_sharing = config.run.devices if self.device.type == "cpu" else 1
        memory.require(needed * n_sharing, self.device, "This run", "Use fewer walkers or a smaller model.")

    def require_tables(self, n_hidden: int) -> None:
        """Refuse an RBM whose fast updates, which have a row for each step between a mode's levels, cannot fit."""
        n_rows = self.space.n_modes * (len(self.space.values) - 1)
        cure = f"Use a smaller model or lattice{', or a lower --max-occupation' * isinstance(self.space, Bosons)}."
        memory.require(_TABLE_BYTES * n_rows * n_hidden, self.device, "This run", cure)
