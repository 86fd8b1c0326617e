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
            return super().build(task)
        # A stored run stays in the sector that it began in, whatever auto stands for today.
        choices, system = task.restart.choices, self
        if choices is not None:
            began_with = choices["magnetization"] if choices else self._former_magnetization()
            system = self.model_copy(update={"magnetization": began_with})
        return self._with_note_on_sector(LatticeSystem.build(system, task), may_differ=choices is not None)

    def _former_magnetization(self) -> int | Literal["auto"] | None:
        """Version 0.3 took the smallest magnetisation on any balanced bipartite lattice that was not a ferromagnet."""
        lattice = self.built_lattice()
        is_balanced = (half := sublattice(lattice)) is not None and abs(2 * len(half) - lattice.n_sites) <= 1
        is_isotropic = self.delta == 1 and not any(self.twist or ())
        took_smallest = is_balanced and not self.j2 and self.coupling * self.delta > -abs(self.coupling)
        return (
            self.space(lattice.n_sites).least_polarised.magnetization if took_smallest and not is_isotropic else "auto"
        )

    def _with_note_on_sector(self, problem: Problem, may_differ: bool) -> Problem:
        """Record the magnetisation that `auto` stands for, and say what a user should know of it."""
        chosen = problem.hamiltonian.magnetization
        problem = replace(problem, choices={"magnetization": chosen})
        if chosen is None:
            note = "Magnetization: all sectors. If you know the ground state's, --magnetization converges faster"
            return replace(problem, heading="\n".join(filter(None, [problem.heading, note])))
        if may_differ and self.hamiltonian(problem.hamiltonian.lattice).magnetization is None:
            caveat = (
                f"An earlier release kept this run to magnetization {chosen}, but no theorem puts the ground state "
                "there, so the energy and its reference may be an excited level's. A new run searches all sectors."
            )
            return replace(problem, own_caveat=" ".join(filter(None, [problem.own_caveat, caveat])))
        return problem

    def hamiltonian(self, lattice: Lattice) -> Heisenberg:
        settings: dict[str, Any] = {
            "magnetization": self.magnetization,
            "spin": self.spin,
            "twist": self.twist_in_radians,
        }
        return Heisenberg(lattice, self.coupling, self.j2, delta=self.delta, **settings)
