"""OrbitalNet, and the mean field that it starts from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import PositiveInt
from torch import nn

from torch_prime_sr._molecules.mean_field import default_mean_field
from torch_prime_sr._molecules.orbital_source import has_pyscf, orbitals_of
from torch_prime_sr._molecules.orbitals import FittedOrbitals, signature
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import Claim, Recipe, Strength
from torch_prime_sr._systems.recipes.determinant_networks import FermiNetRecipe
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.models._orbital_net.model import usual_determinants

_FEW_ELECTRONS = 4


class OrbitalNetRecipe(Recipe):
    width: PositiveInt | None = None
    """For orbital-net the default is 32."""
    determinants: PositiveInt | None = None
    """For orbital-net the default follows from the width and the mean field."""
    orbitals: str | None = None
    """A PySCF checkpoint file, whose mean field orbital-net starts from. By default one is computed."""

    name = "orbital-net"
    families = ("electrons",)
    start_settings = ("orbitals",)
    passes_on_sizes = False

    @classmethod
    def claim(cls, task: Task) -> Claim | None:
        if task.config.orbitals:
            return Claim(Strength.NEEDED, "orbitals are given")
        suits = task.hamiltonian.molecule.n_electrons > _FEW_ELECTRONS and has_pyscf()
        return Claim(Strength.BETTER, f"there are more than {_FEW_ELECTRONS} electrons") if suits else None

    @classmethod
    def can_follow(cls, config: Any, sizes: Mapping[str, Any]) -> bool:
        return FermiNetRecipe.can_follow(config, sizes)

    def fill_defaults(self, task: Task) -> None:
        task.fill("that is usual for orbital-net", width=32, walkers=1024, steps=2000, burn_in=300)

    def build(self, task: Task) -> nn.Module:
        molecule, width = task.hamiltonian.molecule, task.config.width
        n_parameters = width * (5 * width + (self.determinants or width // 8) * 2 * molecule.n_electrons)
        task.require_memory(n_parameters, 4 * width * molecule.n_electrons)
        orbitals = task.findings["orbitals"] = self._mean_field(task)
        task.fill("that suits the width and the mean field", determinants=usual_determinants(width, orbitals))
        return OrbitalNet(molecule, orbitals, width=width, n_determinants=task.config.determinants, dtype=task.dtype)

    def _mean_field(self, task: Task) -> FittedOrbitals:
        molecule, start, n_below = task.hamiltonian.molecule, task.restart.start_orbitals, task.config.run.n_below
        goes_on = start and start.molecule == signature(molecule) and not (self.orbitals or n_below)
        given = task.restart.orbitals or (start if goes_on else self.orbitals)
        try:
            found = orbitals_of(molecule, given, n_below, start)
        except ImportError as error:
            raise ValueError(f"{error} Or use --model ferminet.") from error
        if not isinstance(given, str):
            return found
        # A small basis would flatter the run.
        lowest = min(found.hartree_fock_energy, default_mean_field(molecule, 0).hartree_fock_energy)
        return replace(found, hartree_fock_energy=lowest)
