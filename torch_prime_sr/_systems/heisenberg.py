"""`prime-sr run heisenberg`."""

from typing import Any, Literal

from pydantic import PositiveFloat, field_validator

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.settings import fractions_of
from torch_prime_sr._systems.spins import LatticeSystem
from torch_prime_sr._systems.units import PAULI, SPIN_OPERATORS, Unit
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.spaces import Spins


class HeisenbergSystem(LatticeSystem):
    """The Heisenberg model, H = J sum (XX + YY + delta ZZ), in Pauli matrices unless a spin is given."""

    j2: float = 0.0
    """The coupling between next-nearest neighbours."""
    delta: float = 1.0
    """The anisotropy: 1 is the isotropic model, and 0 the XY model."""
    magnetization: int | Literal["auto"] | None = "auto"
    """The sector, as the sum of 2m, which is +1 or -1 for spin 1/2; null for all sectors, sampled by single flips."""

    spin: PositiveFloat | None = None
    """The spins' length, such as 1 or 3/2. With it the energy is in spin operators."""

    name = "heisenberg"
    hamiltonian_settings = ("lattice", "open", "coupling", "j2", "delta", "magnetization", "spin")

    @field_validator("spin", mode="before")
    @classmethod
    def _read_fraction(cls, given: object) -> object:
        return fractions_of(given, "such as 1 or 3/2")[0] if isinstance(given, str) and "/" in given else given  # type: ignore[index]

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {"spin": None if self.spin == 0.5 else self.spin}

    @property
    def _unit(self) -> Unit:
        return PAULI if self.spin is None else SPIN_OPERATORS

    def _space(self, n_sites: int) -> Spins:
        return Spins(n_sites, self.spin or 0.5)

    def _hamiltonian(self, lattice: Lattice) -> Heisenberg:
        return Heisenberg(
            lattice,
            self.coupling,
            self.j2,
            magnetization=self.magnetization,
            delta=self.delta,
            spin=self.spin,
            twist=self._twist,
        )
