"""`prime-sr run t-j`."""

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.fermions import FermionSystem
from torch_prime_sr.hamiltonians import TJ
from torch_prime_sr.spaces import Fermions


class TJSystem(FermionSystem):
    """The t-J model, H = -t sum (c+ c + h.c.) + J sum (S.S - n n / 4), without double occupancy."""

    exchange: float = 1.0
    """J; positive is antiferromagnetic."""

    name = "t-j"
    hamiltonian_settings = ("lattice", "open", "exchange", "hopping", "electrons")
    title_settings = ("exchange",)

    def _space(self, n_sites: int) -> Fermions:
        return Fermions(n_sites, *self._counts(n_sites), double_occupancy=False)

    def _hamiltonian(self, lattice: Lattice) -> TJ:
        return TJ(lattice, self.exchange, *self._counts(lattice.n_sites), self.hopping, twist=self._twist)
