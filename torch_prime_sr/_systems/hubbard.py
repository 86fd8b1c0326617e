"""`prime-sr run hubbard`."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import torch
from pydantic import NonNegativeInt, PositiveInt, field_validator

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._systems.base import Kept, Problem
from torch_prime_sr._systems.lattices import OnLattice
from torch_prime_sr._systems.measurements import for_fermions
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr._systems.units import HOPPING
from torch_prime_sr.hamiltonians import Hubbard
from torch_prime_sr.models import Backflow
from torch_prime_sr.samplers import FermionSampler

# In units of the hopping.
_WEAK_FIELD = 0.5
_OPEN_SHELL = (
    "This filling is an open shell. The start breaks the lattice's symmetry and can decide which state training finds, "
    "so the energy may be several percent too high, and densities uneven. Compare other --seed and --orbitals."
)


class HubbardSystem(OnLattice):
    """The Hubbard model, H = -t sum (c+ c + h.c.) + U sum n_up n_down."""

    interaction: float = 4.0
    """U; positive is repulsive."""
    hopping: float = 1.0
    """t."""
    electrons: list[NonNegativeInt] | None = None
    """The numbers with spin up and with spin down, as in 5 5. By default one electron for each site."""
    steps: PositiveInt = 800
    """Optimizer steps."""
    model: str = "backflow"
    """backflow, or your own class as file.py:Class or module:Class."""
    width: PositiveInt = 64
    """Hidden units in each layer of the backflow."""
    determinants: PositiveInt | None = None
    """Terms in the sum of determinants. By default 1, or 2 for an open shell."""
    orbitals: Literal["free", "mean-field"] = "free"
    """Where backflow starts. In an open shell, a weak mean field chooses among the free orbitals."""

    name = "hubbard"
    built_in_models = ("backflow",)
    built_in_settings = ("width", "determinants", "orbitals")
    hamiltonian_settings = ("lattice", "open", "interaction", "hopping", "electrons")
    title_settings = ("interaction",)
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **OnLattice.derived_settings,
        "electrons": ("lattice",),
        "determinants": ("lattice", "electrons"),
    }

    @field_validator("electrons", mode="before")
    @classmethod
    def _read_counts(cls, given: object) -> object:
        if not (words := words_of(given)):
            return None
        if len(words) != 2:
            raise ValueError("expected two numbers, for spin up and for spin down, such as 5 5")
        return words

    @property
    def model_identity(self) -> dict[str, Any]:
        shaping = {name: value for name, value in super().model_identity.items() if name != "orbitals"}
        return shaping | {"electrons": self.electrons}

    def _build(self, device: torch.device, kept: Kept) -> Problem:
        n_sites = self._crystal.n_sites
        n_up, n_down = self.electrons or ((n_sites + 1) // 2, n_sites // 2)
        fermion_states.checked_counts(n_sites, "sites", n_up=n_up, n_down=n_down)
        n_entries = 0 if self.user_code else (self.determinants or 2) * n_sites * (n_up + n_down)
        self.require_memory(self.width * n_entries + n_sites**2, 2 * n_entries + 4 * n_sites, device, 1)
        lattice, config, caveat = self._lattice(), self, None
        hamiltonian = Hubbard(lattice, self.interaction, n_up, n_down, self.hopping)
        if self.user_code:
            model = self._user_model(lattice=lattice, n_up=n_up, n_down=n_down)
        else:
            matrix = fermion_states.hopping_matrix(lattice, self.hopping)
            orbitals, is_open = fermion_states.free_orbitals(matrix, hamiltonian.n_particles)
            if self.orbitals == "mean-field":
                orbitals = hamiltonian.mean_field_orbitals()
            elif is_open:
                orbitals = hamiltonian.mean_field_orbitals(math.copysign(_WEAK_FIELD * self.hopping, self.interaction))
            count = self.determinants or 1 + is_open
            model = Backflow(lattice, n_up, n_down, self.width, count, orbitals=orbitals, dtype=self._dtype)
            config, caveat = self.with_defaults(determinants=count), _OPEN_SHELL if is_open else None
        samples = fermion_states.from_noise(torch.rand(8, 2 * n_sites, dtype=self._dtype), hamiltonian.n_particles)
        self._try(model, hamiltonian, samples, device)
        sampler = FermionSampler(
            hamiltonian, self.walkers, n_proposals=self.proposals, burn_in=self.burn_in, seed=self.seed
        )
        config = config.with_defaults(electrons=[n_up, n_down], proposals=sampler.n_proposals, burn_in=sampler.burn_in)
        return Problem(config, model, hamiltonian, sampler, HOPPING, for_fermions(hamiltonian), own_caveat=caveat)
