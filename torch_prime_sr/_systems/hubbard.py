"""`prime-sr run hubbard`."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import torch
from pydantic import NonNegativeInt, PositiveInt, field_validator

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._systems.base import Problem
from torch_prime_sr._systems.lattices import OnLattice
from torch_prime_sr._systems.measurements import for_fermions
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr._systems.units import HOPPING
from torch_prime_sr.hamiltonians import Hubbard
from torch_prime_sr.models import Backflow
from torch_prime_sr.samplers import FermionSampler


class HubbardSystem(OnLattice):
    """The Hubbard model, H = -t sum (c+ c + h.c.) + U sum n_up n_down."""

    interaction: float = 4.0
    """U; positive is repulsive."""
    hopping: float = 1.0
    """t."""
    electrons: list[NonNegativeInt] | None = None
    """The numbers with spin up and with spin down, as in 5 5. By default one electron for each site."""
    model: str = "backflow"
    """backflow, or your own class as file.py:Class or module:Class."""
    width: PositiveInt = 64
    """Hidden units in each layer of the backflow."""
    determinants: PositiveInt = 1
    """Terms in the sum of determinants."""
    orbitals: Literal["auto", "free", "mean-field"] = "auto"
    """Where backflow starts. auto takes the free orbitals if they fill a shell, and else unrestricted Hartree-Fock."""

    name = "hubbard"
    built_in_models = ("backflow",)
    built_in_settings = ("width", "determinants", "orbitals")
    hamiltonian_settings = ("lattice", "open", "interaction", "hopping", "electrons")
    title_settings = ("interaction",)
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **OnLattice.derived_settings,
        "electrons": ("lattice",),
    }

    @field_validator("electrons", mode="before")
    @classmethod
    def _read_counts(cls, given: object) -> object:
        if (words := words_of(given)) in ([], ["null"]):
            return None
        if len(words) != 2:
            raise ValueError("expected two numbers, for spin up and for spin down, such as 5 5")
        return words

    @property
    def model_identity(self) -> dict[str, Any]:
        shaping = {name: value for name, value in super().model_identity.items() if name != "orbitals"}
        return shaping | {"electrons": self.electrons}

    def _build(self, device: torch.device) -> Problem:
        n_sites = self._crystal.n_sites
        n_up, n_down = self.electrons or ((n_sites + 1) // 2, n_sites // 2)
        fermion_states.checked_counts(n_sites, "sites", n_up=n_up, n_down=n_down)
        n_entries = 0 if self.user_code else self.determinants * n_sites * (n_up + n_down)
        self.require_memory(self.width * n_entries + n_sites**2, 2 * n_entries + 4 * n_sites, device, 1)
        lattice, heading = self._lattice(), None
        hamiltonian = Hubbard(lattice, self.interaction, n_up, n_down, self.hopping)
        if self.user_code:
            model = self._user_model(lattice=lattice, n_up=n_up, n_down=n_down)
        else:
            matrix = fermion_states.hopping_matrix(lattice, self.hopping)
            orbitals, is_open = fermion_states.free_orbitals(matrix, hamiltonian.n_particles)
            is_free = self.orbitals == "free" or (self.orbitals == "auto" and not is_open)
            orbitals = orbitals if is_free else hamiltonian.mean_field_orbitals()
            model = Backflow(lattice, n_up, n_down, self.width, self.determinants, orbitals=orbitals, dtype=self._dtype)
            heading = f"{n_up} + {n_down} electrons, from the {'free' if is_free else 'mean-field'} orbitals"
            if is_open:
                heading += (
                    ". This is an open shell, where the start can decide the state: compare --seed and --orbitals"
                )
        samples = fermion_states.from_noise(torch.rand(8, 2 * n_sites, dtype=self._dtype), hamiltonian.n_particles)
        self._try(model, hamiltonian, samples, device)
        sampler = FermionSampler(
            hamiltonian, self.walkers, n_proposals=self.proposals, burn_in=self.burn_in, seed=self.seed
        )
        config = self.with_defaults(electrons=[n_up, n_down], proposals=sampler.n_proposals, burn_in=sampler.burn_in)
        return Problem(config, model, hamiltonian, sampler, HOPPING, for_fermions(hamiltonian), heading)
