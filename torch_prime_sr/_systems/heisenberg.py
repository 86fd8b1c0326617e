"""`prime-sr run heisenberg`."""

from typing import Literal

from torch_prime_sr._geometry.lattice import Lattice
from torch_prime_sr._systems.spins import LatticeSystem
from torch_prime_sr.hamiltonians import Heisenberg


class HeisenbergSystem(LatticeSystem):
    """The Heisenberg model, H = J sum (XX + YY + delta ZZ), in Pauli matrices."""

    j2: float = 0.0
    """The coupling between next-nearest neighbours."""
    delta: float = 1.0
    """The anisotropy: 1 is the isotropic model, and 0 the XY model."""
    magnetization: int | Literal["auto"] | None = "auto"
    """The sector, as the sum of all spins; null for all sectors, sampled by single flips."""

    name = "heisenberg"
    hamiltonian_settings = ("lattice", "open", "coupling", "j2", "delta", "magnetization")

    def _hamiltonian(self, lattice: Lattice) -> Heisenberg:
        return Heisenberg(lattice, self.coupling, self.j2, magnetization=self.magnetization, delta=self.delta)
