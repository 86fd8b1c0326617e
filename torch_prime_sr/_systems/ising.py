"""`prime-sr run tfi`."""

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.lattices import LatticeSystem
from torch_prime_sr.hamiltonians import TransverseFieldIsing


class IsingSystem(LatticeSystem):
    """The transverse-field Ising model, H = -J sum ZZ - h sum X, in Pauli matrices."""

    coupling: float = 1.0
    """The coupling J between neighbours. A positive one is ferromagnetic."""
    field: float = 1.0
    """The transverse field h."""

    name = "tfi"
    title_settings = ("field",)

    def hamiltonian(self, lattice: Lattice) -> TransverseFieldIsing:
        return TransverseFieldIsing(lattice, self.field, self.coupling)
