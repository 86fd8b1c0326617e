"""`prime-sr run bose-hubbard`."""

from collections.abc import Mapping
from typing import ClassVar

from pydantic import PositiveInt

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.lattices import LatticeSystem
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr.hamiltonians import BoseHubbard
from torch_prime_sr.spaces import Bosons


class BoseHubbardSystem(LatticeSystem):
    """The Bose-Hubbard model, H = -t sum (b+ b + h.c.) + (U / 2) sum n (n - 1)."""

    interaction: float = 4.0
    """The interaction U. A positive one is repulsive."""
    hopping: float = 1.0
    """The hopping t."""
    particles: PositiveInt | None = None
    """The number of bosons. By default there is one for each site."""
    max_occupation: PositiveInt | None = None
    """The most bosons that one site may hold. By default it may hold all, which is exact but slow for many bosons."""

    name = "bose-hubbard"
    family = "bosons"
    title_settings = ("interaction",)
    derived_settings: ClassVar[Mapping[str, tuple[str, ...]]] = {"proposals": ("lattice",), "particles": ("lattice",)}

    def build(self, task: Task) -> Problem:
        task.fill("that is one for each site", particles=self.crystal.n_sites)
        return super().build(task)

    def space(self, n_sites: int) -> Bosons:
        return Bosons(n_sites, self.particles or n_sites, self.max_occupation)

    def hamiltonian(self, lattice: Lattice) -> BoseHubbard:
        counts = self.particles or lattice.n_sites, self.max_occupation
        return BoseHubbard(lattice, self.interaction, *counts, self.hopping, twist=self.twist_in_radians)
