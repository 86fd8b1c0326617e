"""`prime-sr run heisenberg`."""

from dataclasses import replace
from typing import Any, Literal

import torch
from pydantic import PositiveFloat, field_validator

from torch_prime_sr._lattices.lattice import Lattice, sublattice
from torch_prime_sr._systems.base import Problem, RestartData
from torch_prime_sr._systems.sectors import WithSectors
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
    """The sector, as the sum of 2m, which is +1 or -1 for spin 1/2; null for all sectors. auto is the smallest
    magnetization if a theorem puts the ground state there, and otherwise all sectors."""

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

    def _build(self, device: torch.device, restart: RestartData) -> Problem:
        if self.magnetization != "auto":
            return super()._build(device, restart)
        if restart.choices is None:
            problem = super()._build(device, restart)
        else:
            began_with = restart.choices["magnetization"] if restart.choices else self._former_magnetization()
            problem = WithSectors._build(self.model_copy(update={"magnetization": began_with}), device, restart)
            problem = replace(problem, config=problem.config.model_copy(update={"magnetization": "auto"}))
        return self._with_note_on_sector(problem, may_differ=restart.choices is not None)

    def _former_magnetization(self) -> int | Literal["auto"] | None:
        """Version 0.3 took the smallest magnetisation on any balanced bipartite lattice that was not a ferromagnet."""
        lattice = self._lattice()
        is_balanced = (half := sublattice(lattice)) is not None and abs(2 * len(half) - lattice.n_sites) <= 1
        is_isotropic = self.delta == 1 and not any(self.twist or ())
        took_smallest = is_balanced and not self.j2 and self.coupling * self.delta > -abs(self.coupling)
        return (
            self._space(lattice.n_sites).least_polarised.magnetization if took_smallest and not is_isotropic else "auto"
        )

    def _with_note_on_sector(self, problem: Problem, may_differ: bool) -> Problem:
        """Record the magnetisation that `auto` stands for, and say what a user should know of it."""
        chosen = problem.hamiltonian.magnetization
        problem = replace(problem, choices={"magnetization": chosen})
        if chosen is None:
            note = "Magnetization: all sectors. If you know the ground state's, --magnetization converges faster"
            return replace(problem, heading="\n".join(filter(None, [problem.heading, note])))
        if may_differ and self._hamiltonian(problem.hamiltonian.lattice).magnetization is None:
            caveat = (
                f"An earlier release kept this run to magnetization {chosen}, but no theorem puts the ground state "
                "there, so the energy and its reference may be an excited level's. A new run searches all sectors."
            )
            return replace(problem, own_caveat=" ".join(filter(None, [problem.own_caveat, caveat])))
        return problem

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
