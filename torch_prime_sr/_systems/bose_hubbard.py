"""`prime-sr run bose-hubbard`."""

from collections.abc import Mapping
from typing import Any, ClassVar

from pydantic import PositiveInt

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.recipes.base import model_settings
from torch_prime_sr._systems.sectors import WithSectors
from torch_prime_sr._systems.units import HOPPING
from torch_prime_sr.hamiltonians import BoseHubbard
from torch_prime_sr.spaces import Bosons, Space


class BoseHubbardSystem(WithSectors, model_settings("bosons")):  # type: ignore[misc]
    """The Bose-Hubbard model, H = -t sum (b+ b + h.c.) + (U / 2) sum n (n - 1)."""

    interaction: float = 4.0
    """U; positive is repulsive."""
    hopping: float = 1.0
    """t."""
    particles: PositiveInt | None = None
    """The number of bosons. By default one for each site."""
    max_occupation: PositiveInt | None = None
    """The most bosons on a site. By default all, which is exact, and slower for many."""

    name = "bose-hubbard"
    energy_unit = HOPPING
    hamiltonian_settings = ("lattice", "open", "interaction", "hopping", "particles", "max_occupation")
    title_settings = ("interaction",)
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **WithSectors.derived_settings,
        "particles": ("lattice",),
    }

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {"max_occupation": self.max_occupation}

    def _space(self, n_sites: int) -> Bosons:
        return Bosons(n_sites, self.particles or n_sites, self.max_occupation)

    def _hamiltonian(self, lattice: Lattice) -> BoseHubbard:
        n_particles = self.particles or lattice.n_sites
        return BoseHubbard(lattice, self.interaction, n_particles, self.max_occupation, self.hopping, twist=self._twist)

    def _found(self, space: Space) -> dict[str, object]:
        return {"particles": space.totals[0]}
