"""What the systems of spins on a lattice share."""

from torch_prime_sr._systems.recipes.base import model_settings
from torch_prime_sr._systems.sectors import WithSectors
from torch_prime_sr._systems.units import PAULI
from torch_prime_sr.spaces import Spins


class LatticeSystem(WithSectors, model_settings("spins")):  # type: ignore[misc]
    coupling: float = 1.0
    """The coupling J."""

    energy_unit = PAULI

    def _space(self, n_sites: int) -> Spins:
        return Spins(n_sites)
