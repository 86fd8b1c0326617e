"""`prime-sr run heisenberg`."""

from dataclasses import replace
from typing import Any, Literal

from pydantic import PositiveFloat, field_validator

from torch_prime_sr._lattices.lattice import Lattice, sublattice
from torch_prime_sr._systems.lattices import LatticeSystem
from torch_prime_sr._systems.problem import Problem, Task
from torch_prime_sr._systems.settings import fractions_of
from torch_prime_sr._systems.units import PAULI, SPIN_OPERATORS, Unit
from torch_prime_sr.hamiltonians import Heisenberg
from torch_prime_sr.spaces import Spins


class HeisenbergSystem(LatticeSystem):
    """The Heisenberg model, H = J sum (XX + YY + delta ZZ), in Pauli matrices unless a spin is given."""

    coupling: float = 1.0
    """The coupling J between neighbours. A positive one is antiferromagnetic."""
    j2: float = 0.0
    """The coupling between next-nearest neighbours."""
    delta: float = 1.0
    """The anisotropy: 1 is the isotropic model, and 0 the XY model."""
    magnetization: int | Literal["auto"] | None = "auto"
    """The sum of 2m over all sites, where a spin 1/2 counts as +1 or -1. Give null for all sectors. auto takes the
    smallest magnetization if a theorem puts the ground state there, and otherwise all sectors."""
    spin: PositiveFloat | None = None
    """The length of the spins, such as 1 or 3/2. If you give it, the energy is in spin operators."""

    name = "heisenberg"

    @field_validator("spin", mode="before")
    @classmethod
    def _read_fraction(cls, given: object) -> object:
        return fractions_of(given, "such as 1 or 3/2")[0] if isinstance(given, str) and "/" in given else given  # type: ignore[index]

    @property
    def model_identity(self) -> dict[str, Any]:
        return super().model_identity | {"spin": None if self.spin == 0.5 else self.spin}

    @property
    def energy_unit(self) -> Unit:
        return PAULI if self.spin is None else SPIN_OPERATORS

    def space(self, n_sites: int) -> Spins:
        return Spins(n_sites, self.spin or 0.5)

    def build(self, task: Task) -> Problem:
        if self.magnetization != "auto":
            return replace(super().build(task), choices={"magnetization": self.magnetization})
        # A stored run stays in the sector that it began in, whatever auto stands for today.
        choices, cause = task.restart.choices, None
        magnetization: int | Literal["auto"] | None = "auto"
        if choices is not None:
            magnetization = choices["magnetization"] if choices else self._former_magnetization()
            cause = "it began so"
        elif task.config.names_sector:
            magnetization, cause = self._of_named_sector(), "a sector's name needs that under the sign rule"
        system = self.model_copy(update={"magnetization": magnetization})
        problem = LatticeSystem.build(system, task)
        if (chosen := problem.hamiltonian.magnetization) is None:
            note = "Magnetization: all sectors. If you know the ground state's, --magnetization converges faster"
            # With a sector filled in, auto would stand for another magnetisation when the config is read again.
            is_new = choices is None or not task.restart.has_folder
            is_pinned = is_new and problem.config.names_sector and self._of_named_sector() != "auto"
            config = problem.config.updated(magnetization=None) if is_pinned else problem.config
            problem = replace(problem, config=config, heading=f"{problem.heading}\n{note}")
        elif cause and self.hamiltonian(problem.hamiltonian.lattice).magnetization is None:
            caveat = (
                f"This run keeps to magnetization {chosen}, since {cause}. No theorem puts the lowest level there, so "
                "the energy and its reference may be too high. Compare other values of --magnetization."
            )
            problem = replace(problem, own_caveat=" ".join(filter(None, [problem.own_caveat, caveat])))
        return replace(problem, choices={"magnetization": chosen})

    @property
    def hamiltonian_identity(self) -> dict[str, Any]:
        # A run may have stored null for auto.
        is_free = (
            self.magnetization is None
            and self.model_copy(update={"magnetization": "auto"}).checked_hamiltonian().space.totals == ()
        )
        return super().hamiltonian_identity | ({"magnetization": "auto"} if is_free else {})

    def _of_named_sector(self) -> int | Literal["auto"] | None:
        """A sector's name is ambiguous under Marshall's rule if a symmetry can swap the sublattices."""
        return self._former_magnetization() if self.coupling > 0 and self.crystal.n_sites % 2 == 0 else "auto"

    def _former_magnetization(self) -> int | Literal["auto"] | None:
        """Version 0.3 took the smallest magnetisation on any balanced bipartite lattice that was not a ferromagnet."""
        lattice = self.built_lattice()
        is_balanced = (half := sublattice(lattice)) is not None and abs(2 * len(half) - lattice.n_sites) <= 1
        is_isotropic = self.delta == 1 and not any(self.twist or ())
        took_smallest = is_balanced and not self.j2 and self.coupling * self.delta > -abs(self.coupling)
        return (
            self.space(lattice.n_sites).least_polarised.magnetization if took_smallest and not is_isotropic else "auto"
        )

    def hamiltonian(self, lattice: Lattice) -> Heisenberg:
        settings: dict[str, Any] = {
            "magnetization": self.magnetization,
            "spin": self.spin,
            "twist": self.twist_in_radians,
        }
        return Heisenberg(lattice, self.coupling, self.j2, delta=self.delta, **settings)
