"""`prime-sr run hubbard`."""

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.fermions import FermionSystem
from torch_prime_sr.hamiltonians import Hubbard
from torch_prime_sr.spaces import Fermions


class HubbardSystem(FermionSystem):
    """The Hubbard model, H = -t sum (c+ c + h.c.) + U sum n_up n_down."""

    interaction: float = 4.0
    """U; positive is repulsive."""

    name = "hubbard"
    hamiltonian_settings = ("lattice", "open", "interaction", "hopping", "electrons")
    title_settings = ("interaction",)

    def _space(self, n_sites: int) -> Fermions:
        return Fermions(n_sites, *self._counts(n_sites))

    def _hamiltonian(self, lattice: Lattice) -> Hubbard:
        return Hubbard(lattice, self.interaction, *self._counts(lattice.n_sites), self.hopping, twist=self._twist)
