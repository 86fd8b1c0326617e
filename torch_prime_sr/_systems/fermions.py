"""`prime-sr run hubbard` and `prime-sr run t-j`."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, NonNegativeInt

from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._systems.lattices import LatticeSystem
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.settings import words_of
from torch_prime_sr.hamiltonians import TJ, Hubbard
from torch_prime_sr.spaces import Fermions

_DERIVED = {**LatticeSystem.derived_settings, "electrons": ("lattice",), "determinants": ("lattice", "electrons")}


def _two_numbers(given: object) -> object:
    if (words := words_of(given)) and len(words) != 2:
        raise ValueError("expected two numbers, for spin up and for spin down, such as 5 5")
    return words or None


def _counts(electrons: list[int] | None, n_sites: int) -> tuple[int, int]:
    n_up, n_down = electrons or ((n_sites + 1) // 2, n_sites // 2)
    return n_up, n_down


def _at_half_filling(task: Task, n_sites: int) -> Task:
    task.fill("that is half filling", electrons=[*_counts(None, n_sites)])
    return task


class HubbardSystem(LatticeSystem):
    """The Hubbard model, H = -t sum (c+ c + h.c.) + U sum n_up n_down."""

    interaction: float = 4.0
    """The interaction U. A positive one is repulsive."""
    hopping: float = 1.0
    """The hopping t."""
    hopping2: float = 0.0
    """The hopping t' between next-nearest neighbours. It enters as -t', as the hopping enters as -t."""
    electrons: Annotated[list[NonNegativeInt] | None, BeforeValidator(_two_numbers)] = None
    """The numbers of electrons with spin up and with spin down, as in 5 5. By default there is one for each site."""

    name = "hubbard"
    family = "fermions"
    title_settings = ("interaction",)
    defaults: ClassVar[Mapping[str, Any]] = {"steps": 800}
    derived_settings = _DERIVED

    def build(self, task: Task) -> Problem:
        return super().build(_at_half_filling(task, self.crystal.n_sites))

    def space(self, n_sites: int) -> Fermions:
        return Fermions(n_sites, *_counts(self.electrons, n_sites))

    def hamiltonian(self, lattice: Lattice) -> Hubbard:
        counts = _counts(self.electrons, lattice.n_sites)
        return Hubbard(
            lattice, self.interaction, *counts, self.hopping, twist=self.twist_in_radians, hopping2=self.hopping2
        )


class TJSystem(LatticeSystem):
    """The t-J model, H = -t sum (c+ c + h.c.) + J sum (S.S - n n / 4), without double occupancy."""

    exchange: float = 1.0
    """The exchange J. A positive one is antiferromagnetic."""
    hopping: float = 1.0
    """The hopping t."""
    hopping2: float = 0.0
    """The hopping t' between next-nearest neighbours. It enters as -t', as the hopping enters as -t."""
    electrons: Annotated[list[NonNegativeInt] | None, BeforeValidator(_two_numbers)] = None
    """The numbers of electrons with spin up and with spin down, as in 5 5. By default there is one for each site."""

    name = "t-j"
    family = "fermions"
    title_settings = ("exchange",)
    defaults: ClassVar[Mapping[str, Any]] = {"steps": 800}
    derived_settings = _DERIVED

    def build(self, task: Task) -> Problem:
        return super().build(_at_half_filling(task, self.crystal.n_sites))

    def space(self, n_sites: int) -> Fermions:
        return Fermions(n_sites, *_counts(self.electrons, n_sites), double_occupancy=False)

    def hamiltonian(self, lattice: Lattice) -> TJ:
        counts = _counts(self.electrons, lattice.n_sites)
        return TJ(lattice, self.exchange, *counts, self.hopping, twist=self.twist_in_radians, hopping2=self.hopping2)
